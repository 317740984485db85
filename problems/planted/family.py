"""What all families share: the traits of a problem, and the judgement of a solution."""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

import jaxcuts as jc

#: A problem with a planted optimum is convex, feasible and bounded, so another ending is false.
HONEST = ("success", "uncertified", "max_steps", "stalled", "no_interior", "inner_failed")
SHAPES = ("linear", "quadratic", "saturating", "mixed")
STARTS = ("near", "level", "far", "optimum")
ROWS = ("plain", "opposite", "zero")
#: A trusted derivative may be off by this share of its size.
DERIVATIVE_TOLERANCE = 0.05


class Traits(NamedTuple):
    """What makes a problem hard. The seed decides the rest.

    Attributes:
        condition: the condition number that a change of variables gives to a unit Hessian.
        units: the ratio of the largest variable's unit to the smallest's.
        scale: multiplies the objective.
        offset: is added to it, in units of `scale`.
        shift: how far the optimum is from the origin, in each variable's unit.
        shape: one of `SHAPES`. A saturating function is quadratic nearby and linear far away.
        start: one of `STARTS`. A level start is as far away as the weak directions allow.
        reach: multiplies every unit and every inequality. Above 1 the start is the origin, so the
            optimum and its constraints are that many times further away.
        rows: one of `ROWS`. Two opposite inequalities state an equality. A row of zeros has a
            limit that rounding has put just below zero.
    """

    seed: int = 0
    condition: float = 1.0
    units: float = 1.0
    scale: float = 1.0
    offset: float = 0.0
    shift: float = 1.0
    shape: str = "mixed"
    start: str = "near"
    reach: float = 1.0
    rows: str = "plain"

    @classmethod
    def draw(cls, seed):
        """Every problem has a condition number, and some have more."""
        rng = np.random.default_rng([1, seed])

        def sometimes(usual, low, high):
            return float(f"{10 ** rng.uniform(low, high):.2g}") if rng.random() < 0.2 else usual

        return cls(
            seed,
            condition=10.0 ** int(rng.integers(0, 9)),
            units=sometimes(1.0, 0, 6),
            scale=sometimes(1.0, -9, 9),
            offset=sometimes(0.0, 0, 6) * float(rng.choice([-1, 1])),
            shift=sometimes(1.0, 0, 4),
            shape=str(rng.choice(SHAPES)),
            start=str(rng.choice(STARTS, p=[0.55, 0.3, 0.1, 0.05])),
        )

    @classmethod
    def awkward(cls, seed):
        """The soak's distribution: that of `draw`, with distant optima and awkward rows."""
        rng = np.random.default_rng([5, seed])
        reach = 4.0 ** int(rng.integers(3, 13)) if rng.random() < 0.2 else 1.0
        return cls.draw(seed)._replace(reach=reach, rows=str(rng.choice(ROWS, p=[0.7, 0.2, 0.1])))

    @classmethod
    def valley(cls, seed):
        """The hardest corner of `draw`: the narrowest valley, and a distant start."""
        return cls.draw(seed)._replace(condition=1e8, start=("far", "level")[seed % 2])


class Truth(NamedTuple):
    """A solution's point, evaluated in extended precision.

    Attributes:
        objective: the objective there.
        optimum: the planted optimal value.
        within_radius: the objective at a feasible point within the radius of the solution's bound.
        violation: the most by which a constraint fails, beyond its tolerance and rounding.
        outside: whether the point is outside the bounds.
        noise: the error that rounding can put in the objective there.
        size: no less than the size of the function near the start.
    """

    objective: float
    optimum: float
    within_radius: float
    violation: float
    outside: bool
    noise: float
    size: float


def result_name(result):
    return jc.RESULTS[result].partition(":")[0]


def power_of_two(value):
    return np.exp2(np.round(np.log2(value)))


def spread(rng, ratio, count):
    """`count` numbers, log-uniform from 1 down to 1/ratio, with both ends among them."""
    return ratio ** -rng.permutation(np.append([0.0, 1.0], rng.random(count))[:count])


def widen(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.longdouble), tree)


def rounding(dtype):
    """The relative error allowed to an evaluation in this dtype."""
    return 8 * float(np.finfo(dtype).eps)


def moved_by_rounding(x):
    """How far a float32 answer may be from the float64 point that was certified."""
    return np.spacing(np.abs(x)) / 2 if x.dtype == np.float32 else 0


@dataclass(frozen=True)
class Family(abc.ABC):
    """Problems of one shape for one entry point."""

    #: The result that a solve should have.
    expected = "success"

    @abc.abstractmethod
    def plant(self, traits):
        """The problem's data, as a dict of float64 arrays."""

    @abc.abstractmethod
    def solve(self, data, **options):
        """The entry point's solution."""

    @abc.abstractmethod
    def truth(self, data, solution, rtol):
        """The `Truth` about a solution whose x is finite."""

    def make(self, traits, dtype):
        return {name: np.asarray(array, dtype) for name, array in self.plant(traits).items()}

    def motion(self, data, seed):
        """A change of some of the data, and the change of the optimum that it makes.

        The moved problem is planted too, so the second is an exact difference. It is NaN if the
        optimum is not unique. A family with no such check returns `None`.
        """
        return None

    def differentiate(self, data, change, **options):
        """The derivative of x along `change`, and the solution."""

        def moved(part):
            solution = self.solve(data | part, **options)
            return solution.x, solution

        return jax.jvp(moved, ({name: data[name] for name in change},), (change,), has_aux=True)[1:]

    def derivative_faults(self, data, solution, found, expected):
        """As `faults`, for the derivative of x along `motion`."""
        if not np.all(np.isfinite(found)):
            return [f"NaN: in the derivative after {result_name(solution.result)}"]
        error = np.linalg.norm((found - expected) / data["unit"])
        error /= np.linalg.norm(expected / data["unit"])
        wrong = solution.derivative_trusted and error > DERIVATIVE_TOLERANCE
        return [f"false derivative: off by {error:.2g} of its size"] if wrong else []

    def excess(self, truth, solution):
        """What must be within the tolerance after a success."""
        return max(truth.objective - truth.optimum, solution.gap)

    def faults(self, data, solution, rtol):
        """The promises that `solution` breaks, as sentences that start with their kind."""
        name = result_name(solution.result)
        if not all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(solution.x)):
            return [f"NaN: x is not finite after {name}"]
        numbers = (solution.objective, solution.lower_bound, solution.gap, solution.radius)
        numbers = jax.tree.leaves((numbers, solution.weights, solution.multipliers))
        if any(np.any(np.isnan(leaf)) for leaf in numbers):
            return [f"NaN: in the certificate after {name}"]
        truth = self.truth(data, solution, rtol)
        tolerance = rtol * (min(1, truth.size) + abs(float(solution.objective))) + truth.noise
        with np.errstate(invalid="ignore"):  # An unfinished solve may have no objective.
            excess = self.excess(truth, solution)
            misreport = abs(solution.objective - truth.objective)
        above = solution.lower_bound - truth.within_radius
        solved, feasible = name == "success", name in ("success", "uncertified")
        checks = [
            (solved and excess > tolerance, f"false success: {excess:.2g} > {tolerance:.2g}"),
            (feasible and truth.violation > 0, f"false success: infeasible, {truth.violation:.2g}"),
            (feasible and misreport > tolerance, f"false success: objective off {misreport:.2g}"),
            # A bound is a sum of values from other points, whose rounding is not known here.
            (above > truth.noise + tolerance / 10, f"false bound: {above:.2g} high, {name}"),
            (truth.outside, f"false bound: x is outside its bounds, {name}"),
            (name not in HONEST, f"false verdict: {name}"),
        ]
        return [message for failed, message in checks if failed]
