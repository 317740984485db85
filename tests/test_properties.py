"""The promises, on random problems with planted optima. `benchmarks/soak.py` is the long form."""

import functools

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcuts as jc
from problems import planted
from problems.planted import Traits
from problems.planted.cones import _split
from problems.planted.family import SHAPES, STARTS, result_name
from problems.planted.pieces import pieces

from .marks import slow, slow_except


def powers(low, high):
    return 10.0 ** np.arange(low, high + 1)


def drawn(count, **choices):
    """Traits that are the same in every run, with each of these taken at random."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        chosen = {name: rng.choice(values).item() for name, values in choices.items()}
        yield Traits(seed=int(rng.integers(2**20)), **chosen)


PLAIN = list(drawn(30, condition=powers(0, 4), shape=SHAPES))
HARD = list(
    drawn(
        30,
        condition=powers(0, 8),
        units=powers(0, 6),
        scale=powers(-9, 9),
        offset=[0.0, 1e3, -1e6],
        shift=powers(0, 4),
        shape=SHAPES,
        start=STARTS,
    )
)


class BareConic(planted.Conic):
    """Without the interior point, which would select a radial solver."""

    def solve(self, data, **options):
        cone = jc.cones.Nonnegative(), jc.cones.SecondOrder(), jc.cones.PSD()
        return jc.conic(_split(data["cost"]), data["matrix"], data["target"], cone, **options)


#: Each entry point with no solver given, and the solver whose tolerance it must then meet.
DEFAULTS = {
    "minimax": (planted.Minimax(), "PrimalDualCuts"),
    "minimax-exchange": (planted.OneHessian(3), "PrimalDualCuts"),
    "minimise": (planted.Minimise(), "PrimalDualCuts"),
    "find_point": (planted.FindPoint(), "PrimalDualCuts"),
    "conic": (BareConic(), "PrimalDualCuts"),
    "equilibrium": (planted.Equilibrium(4), "HomogeneousACCPM"),
    "decompose": (planted.Decompose(), "ProximalACCPM"),
}
#: What a function gets if its kinks cannot be read. These are held to all that the defaults are.
FALLBACKS = {
    "minimise-proximal": (planted.Minimise(), "ProximalACCPM"),
    "find_point-proximal": (planted.FindPoint(), "ProximalACCPM"),
}
OTHERS = FALLBACKS | {
    "minimax-translational": (planted.Minimax(), "TranslationalCuts"),
    "minimax-supergradient": (planted.Minimax(3, coercive=True), "ScaledSupergradient"),
    "minimise-homogeneous": (planted.Minimise(), "HomogeneousACCPM"),
    "minimise-gravity": (planted.Minimise(2), "CentreOfGravity"),
    "minimise-radial": (planted.Minimise(3), "RadialSubgradient"),
    "conic-radial": (planted.Conic(), "SmoothedRadial"),
}
CASES = DEFAULTS | OTHERS


@functools.cache
def program(case, compute_dtype):
    family, name = CASES[case]
    options = {}
    if case in OTHERS:
        options = {"solver": getattr(jc, name)(), "max_steps": None if case in FALLBACKS else 300}
    options["compute_dtype"] = compute_dtype
    return jax.jit(lambda data, warm: family.solve(data, warm_start=warm, throw=False, **options))


def solve(case, data, warm=None, compute_dtype=None):
    """The solution, once it has been held to the promises."""
    family, name = CASES[case]
    sol = jax.device_get(program(case, compute_dtype)(data, warm))
    rtol = getattr(jc, name)().relative_tolerance(sol.objective.dtype)
    assert family.faults(data, sol, float(rtol)) == []
    return sol


def make(case, traits, dtype=np.float64):
    return CASES[case][0].make(traits, dtype)


@pytest.mark.parametrize(
    "case, dtype",
    [
        *((case, "float64") for case in (*DEFAULTS, "minimise-homogeneous")),
        *(slow(case, "float64") for case in OTHERS if case != "minimise-homogeneous"),
        ("minimax", "float32"),
        *(slow(case, "float32") for case in (*DEFAULTS, *FALLBACKS) if case != "minimax"),
    ],
)
def test_no_promise_is_broken(case, dtype):
    for traits in HARD:
        assert solve(case, make(case, traits, dtype)).objective.dtype == dtype


@pytest.mark.parametrize(
    ("family", "dtype", "seeds"),
    [
        # The flat direction of this programme hardly moves its last variable.
        # In the second, the equalities tie variables whose units are far apart.
        slow(planted.Programme(), "float64", [45, 100711]),
        # A row of zeros stands among curved ones.
        slow(planted.Kinked(), "float64", [12, 15, 30]),
        slow(planted.Warped(), "float64", [12, 15, 30]),
        # Rounding spoils the sum of the duals of the largest rows, and hides a weak direction.
        (planted.Kinked(8, False), "float64", [1198, 1591, 2549, 2617]),
        # The refinement of the derivative converges slowly.
        slow(planted.Kinked(), "float64", [100571, 100683]),
        # The constraints carry x far beyond the first trust radius.
        slow(planted.Norms(), "float64", [1567, 2052, 2565]),
        # The last iterates drift along a level ray, and an earlier one must be finished.
        slow(planted.Chain(), "float64", [1070, 1439, 1843]),
        # The duals at a vertex beside the optimum are all rounding.
        slow(planted.Kinked(8, False), "float32", [12, 67, 131]),
        # A large constant blurs the ties, and hides the slack of other pieces.
        slow(planted.Minimax(), "float32", [101109, 101288, 101371, 102527, 103011]),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_awkward_problems_are_solved_with_no_false_derivative(family, dtype, seeds):
    # The seeds are those of the soak, and are awkward under the rounding of its compiler settings.
    jax.config.update("jax_disable_most_optimizations", False)
    solve = jax.jit(lambda data, change: family.differentiate(data, change, throw=False))
    for seed in seeds:
        data = family.make(Traits.awkward(seed), dtype)
        change, expected = family.motion(data, seed)
        change = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), change)
        slope, sol = jax.device_get(solve(data, change))
        assert sol.success and family.faults(data, sol, 1e-6 if dtype == "float64" else 1e-4) == []
        assert family.derivative_faults(data, sol, slope, expected) == []


@pytest.mark.parametrize("case", [*DEFAULTS, *map(slow, FALLBACKS)])
def test_the_defaults_succeed(case):
    for traits in PLAIN:
        assert result_name(solve(case, make(case, traits)).result) == "success", traits


@pytest.mark.parametrize(
    "case, dtype, seed",
    [
        ("minimax", "float64", 238),  # The minimisers stretch to infinity.
        ("minimax", "float64", 677),
        slow("minimax-translational", "float64", 47),  # It starts against a constraint.
        slow("minimax-translational", "float64", 141),  # x is large beside the last level sets.
        slow("minimise-proximal", "float32", 495),  # The units differ by a million.
        ("equilibrium", "float64", 1890),  # The solution is many radii along a thin valley.
        ("equilibrium", "float64", 863),  # Equalities and bounds meet at the start.
        ("equilibrium", "float64", 1847),  # A skew operator cancels large numbers.
        ("minimise-homogeneous", "float64", 10284),  # An equality's first coefficient is small.
        (
            "conic-radial",
            "float64",
            100,
        ),  # The largest cost and the largest variable are far apart.
    ],
)
def test_hard_problems_of_the_soak(case, dtype, seed):
    assert solve(case, make(case, Traits.draw(seed), dtype)).success


def test_conic_in_float32_is_solved_in_any_units():
    family, solver = planted.Conic(), jc.PrimalDualCuts()
    solve = jax.jit(lambda data: family.solve(data, solver=solver, throw=False))
    # The cost is 1e7 or more in all but the last, where the rows' units differ by a million.
    for seed in (100373, 100509, 100560, 101533, 201605):
        data = family.make(Traits.awkward(seed), "float32")
        sol = jax.device_get(solve(data))
        assert sol.success and family.faults(data, sol, 1e-4) == []


def test_great_weights_on_opposite_rows_prove_no_bound():
    family = planted.Minimax()
    data = family.make(Traits.awkward(100086), "float64")
    sol = jax.device_get(family.solve(data, solver=jc.HomogeneousACCPM(), throw=False))
    assert family.faults(data, sol, 1e-6) == []


@pytest.mark.parametrize(
    "case, seed",
    [
        ("equilibrium", 182),  # Rounding carries x away.
        ("equilibrium", 224),
        ("equilibrium", 10130),  # The operator's own rounding looks like a lack of monotonicity.
        ("equilibrium", 10339),  # The feasible set is thousands of units away.
        ("equilibrium", 11255),  # Far cuts cancel only to their rounding.
        ("minimax", 69839),  # The last step comes from far away, where rounding is coarse.
        ("minimax", 71657),  # A small function far from the origin.
        ("minimax", 52299),  # A few steps jam in a narrow valley.
        ("minimax", 1713),  # A long step along a valley ends below its tangent, by rounding.
        ("minimax", 75760),  # The Hessian of a nearly linear function is indefinite, by rounding.
        slow("minimax-translational", 50113),
        slow("minimise-proximal", 254),  # The function's own rounding exceeds the tolerance.
        slow("minimise-proximal", 10320),  # A repeated equality has a large residual.
        slow("minimise-gravity", 10415),  # One variable's slope is 1e-9 of the other's.
        slow("minimise-radial", 10174),  # The units spoil the projection on the equalities.
        slow("minimise-radial", 10307),
        slow("minimax-supergradient", 10353),  # An answer lies beyond the radius of an earlier one.
        slow("minimax-supergradient", 10358),  # Both bounds of a variable have huge multipliers.
        slow("minimax-supergradient", 10883),  # The inner radius is less than the room to a bound.
        slow("minimax-supergradient", 11554),  # Rounding lifts a mixture above its chord.
        slow("conic-radial", 10041),  # The optimal points form a ray.
    ],
)
def test_a_problem_at_the_limit_of_float32_ends_honestly(case, seed):
    sol = solve(case, make(case, Traits.draw(seed), "float32"), compute_dtype="float32")
    assert result_name(sol.result) in ("success", "stalled", "uncertified", "max_steps")


@pytest.mark.parametrize(
    "case, seed",
    [
        ("minimax", 407488),  # A few steps jam, and are far shorter than the distance left.
        ("minimax", 414507),
        ("minimax", 413777),  # The optimum is millions of units away, as if there were none.
        slow("minimax-translational", 402303),  # A tied centre meets a loose tolerance early.
        slow("minimax-translational", 405705),
        slow("minimax-translational", 408075),
        ("equilibrium", 401964),  # Far along the valley, the operator is mostly rounding.
        ("equilibrium", 402050),
        ("equilibrium", 400795),  # A ball that grows at every step carries the mean away.
    ],
)
def test_a_valley_too_narrow_for_float32_ends_honestly(case, seed):
    sol = solve(case, make(case, Traits.valley(seed), "float32"), compute_dtype="float32")
    assert result_name(sol.result) in ("success", "stalled", "max_steps")


@pytest.mark.parametrize("solver", [jc.PrimalDualCuts(), slow(jc.TranslationalCuts())])
def test_overshooting_an_optimum_millions_away_is_not_taken_for_unboundedness(solver):
    family = planted.Minimax(4, constrained=False)
    data = family.make(Traits.valley(1203145), "float32")
    starts = np.float32(data["x0"] + np.random.default_rng(0).normal(size=(300, 4)))
    sol = jax.vmap(lambda x0: family.solve(data | {"x0": x0}, solver=solver, throw=False))(starts)
    assert not np.any(sol.result == jc.RESULTS.unbounded)


def zero_at_start(data):
    return data | {"value": data["value"] - pieces(data["x0"], data).max()}


def reordered(data):
    """The pieces backwards, with the lowest one replaced by a copy of the highest."""
    order = np.arange(len(data["piece height"]))
    if data["piece height"].min() < 0:
        order[np.argmin(data["piece height"])] = np.argmax(data["piece height"])
    return data | {name: data[name][order[::-1]] for name in data if name.startswith("piece")}


#: A change of the traits or of the data, and whether precision may then forbid success.
CHANGES = {
    "tiny": ({"scale": 1e-9}, dict, False),
    "huge": ({"scale": 1e9, "offset": 5.0}, dict, False),
    "huge with optimum near zero": ({"scale": 1e9}, dict, True),
    "raised": ({"offset": 1e6}, dict, False),
    "zero at the start": ({}, zero_at_start, False),
    "shifted": ({"shift": 1e4}, dict, False),
    "mixed units": ({"units": 1e6}, dict, False),
    "reordered": ({}, reordered, False),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "case", ["minimax", "minimise", slow("minimise-proximal"), "minimise-homogeneous"]
)
def test_the_same_problem_in_other_terms_has_the_same_answer(case, change):
    changed, edit, may_stall = CHANGES[change]
    # On the last, a point that is feasible within the tolerance lies below the optimum.
    for traits in [*drawn(7, shape=SHAPES), Traits(1906, shape="linear")]:
        sol = solve(case, edit(make(case, traits._replace(**changed))))
        assert result_name(sol.result) in (("success", "stalled") if may_stall else ("success",))


@pytest.mark.parametrize(
    "case", slow_except(["minimax", "minimise", "minimise-proximal", "equilibrium"], "minimise")
)
def test_warm_starts_save_steps(case):
    cold_steps = warm_steps = 0
    for seed in range(12):
        data = make(case, Traits(seed, condition=100.0))
        first = solve(case, data)
        again = solve(case, data, first)
        assert again.success and again.stats.steps <= 2
        move = 0.01 * np.random.default_rng(seed).normal(size=data["x0"].shape)
        moved = data | {name: data[name] + move for name in ("optimum", "lower", "upper")}
        warm = solve(case, moved, first)
        assert warm.success
        warm_steps += warm.stats.steps
        cold_steps += solve(case, moved).stats.steps
    assert warm_steps < cold_steps


@pytest.mark.parametrize("seed", range(8))
def test_clarabel_finds_the_planted_optimum(seed):
    data = make("minimax", Traits(seed, condition=10.0, shape=("linear", "quadratic")[seed % 2]))
    x = cp.Variable(len(data["x0"]))
    w = (x - data["optimum"]) / data["unit"]

    def rows(kind):
        parts = zip(*(data[f"{kind} {part}"] for part in ("height", "slope", "root")), strict=True)
        d = data["mix"] @ w
        return [h + g @ d + cp.sum_squares(r @ d) / 2 for h, g, r in parts if np.isfinite(h)]

    constraints = [row <= 0 for row in rows("row")] + [data["normals"] @ w == 0]
    constraints += [x >= np.maximum(data["lower"], -1e3), x <= np.minimum(data["upper"], 1e3)]
    objective = data["value"] + cp.max(cp.hstack(rows("piece"))) + data["tilt"] @ w
    found = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    assert found == pytest.approx(data["value"], abs=1e-5)


@pytest.mark.parametrize(
    "case, field, change, fault",
    [
        ("minimax", lambda s: s._x, lambda x: x + 1e-3, "false success"),
        ("minimax", lambda s: s._x, lambda x: x * np.nan, "NaN"),
        ("minimax", lambda s: s.lower_bound, lambda bound: bound + 1e-6, "false bound"),
        ("minimax", lambda s: s.result, lambda code: code + 4, "false verdict"),
        ("equilibrium", lambda s: s._x, lambda x: x + 1e-2, "false success"),
        ("decompose", lambda s: s._x, lambda x: x * 0.99, "false success"),
    ],
)
def test_a_spoiled_solution_is_caught(case, field, change, fault):
    data = make(case, Traits(3, shape="quadratic"))
    spoiled = eqx.tree_at(field, solve(case, data), replace_fn=lambda n: jax.tree.map(change, n))
    spoiled = jax.tree.map(np.asarray, spoiled)
    assert any(found.startswith(fault) for found in CASES[case][0].faults(data, spoiled, 1e-8))
