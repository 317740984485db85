"""Every tuned number of the default solver. ε is the precision of the arithmetic."""

# Shares and factors of which only the order of magnitude matters. Each use says what it compares.
#: A step that kept less was cut short, and an error below this share of a tolerance is harmless.
SMALL = 0.1
#: A share that no later step needs to make up for.
NEGLIGIBLE = 0.01
#: A residual that keeps more than this share at a step has stopped converging.
CONTRACTION = 0.5
#: Damping or rounding may shorten a step by this factor, so the optimum may be that much further.
FAR = 1000

# Rounding, in units in the last place of the terms that make up a number.
#: That of one row or value, and of the diagonal of a factorised matrix.
ROUNDING = 4
#: That of a sum that cancels: a residual, the Lagrangian, or a matrix made from rounded data.
CANCELLATION = 16
#: That of a slope or an objective, which has been through all of the user's function.
NOISE = 100
#: That of the curvature along a ray. More would pass a distant optimum off as no optimum.
STRAIGHT = 2

# Powers of ε.
#: δ of the proximal method of multipliers. The factors then resolve as many digits of the
#: constraints as of the curvature beside them. Farkas's sum must cancel to as many.
HALF_DIGITS = 1 / 2
#: A Newton step this short has converged, and a sign this far from zero is clear.
THIRD_DIGITS = 1 / 3
#: A residual this small is rounding, even after the factors have magnified it.
MOST_DIGITS = 3 / 4
#: Negative curvature beyond this share of the diagonal is no rounding of the data.
NONCONVEX_DIGITS = 1 / 4
#: x must have grown by the inverse of this before its direction is exact enough to test as a ray.
RAY_DIGITS = 0.6

# The KKT system.
#: A Hessian that is not definite is shifted, by this factor more at each of so many attempts.
SHIFT_GROWTH, MOST_SHIFTS = 100, 12
#: The most passes of refinement. Each weak direction takes about two.
MOST_PASSES = 25

# The start.
#: Passes of Ruiz's equilibration. The units only steer the start and δ, so rough ones serve.
EQUILIBRATIONS = 2
#: They stay within this factor of the user's own, for a tiny coefficient may be no unit at all.
WIDEST_UNITS = 1e4
#: The margins above the kinks are cut by this factor until curvature magnifies them by no more.
MARGIN_CUT = 4

# The step.
#: It stops short of the boundary by the predicted fall of the gap, but by this share at least.
CLOSEST = 1e-4
#: After a step that was cut short, the next aims at this share of the gap, to regain the centre.
CAUTIOUS_CENTRING = 0.3
#: The gap is not aimed below this share of what curvature and damping add along the predictor.
#: Were the barrier to outrun the descent, the iterate would jam.
CURVATURE_SHARE = 0.2
#: Nor, as a rule, below this share of the tolerance: a lower one only costs accuracy.
LAST_GAP = 0.02
#: A step may miss its linear model by this share of its curvature. A quadratic misses by a half.
CURVATURE_ERROR = 0.75
#: A trial that fails is cut to at most this share, and at most so often.
GENTLEST_CUT, MOST_TRIALS = 0.7, 40
#: The trust radius is then this many times the step that passed.
TRUST_AFTER_CUT = 3

# The verdict.
#: The solve has stalled after this many steps that improve nothing, or fewer once acceptable.
PATIENCE, ACCEPTABLE_PATIENCE = 20, 5
#: A derivative that is not finite must last this many steps, for a step aside may mend it.
PERSISTENCE = 3

# The face and the derivative.
#: The most Newton steps and changes of the guess. A right guess takes one or two.
MOST_ROUNDS = 12
#: How often the part of a side that has no solution is taken off. Each leaves √ε of it.
PROJECTIONS = 3
#: The longest Krylov basis for the derivative of a centre, and how often it may be restarted.
KRYLOV_VECTORS, RESTARTS = 20, 5

# The exchange.
#: With more variables, or more kinks for each, the pivots cost more than interior-point steps.
EXCHANGE_VARIABLES, EXCHANGE_KINKS = 64, 2
#: The pivots that are allowed for each slot of the working set. Few problems take more than two.
PIVOTS = 5
#: Its inverses are updated at each pivot, and may lose the digits beyond ε to this power.
DRIFT_DIGITS = 0.4

# The choice of a factorisation.
#: A sparse one must be this much cheaper, for the products with its matrices cost more too.
SPARSE_GAIN = 2
