"""`CentreOfGravity`: cut the polytope that holds a minimiser through its centroid."""

import numbers
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from ..._core.evidence import Progress
from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Start, Vector
from ..._core.results import RESULTS
from ..._core.solver import check_range, number
from ..._numerics.box import inside
from ..._numerics.control import select
from ..._numerics.cut_store import norm
from ..._numerics.polytope import Polytope, Shape
from ..._numerics.polytope_points import helly_point, sampled_centroid, sides_of, vertex_centroid
from ..cutting import AbstractCuttingPlanes, Answer, Cuts, Record, Sizes, certify, fingerprint
from .model import Bound, Model
from .region import EXACT, Region, Rules, recentred
from .space import Space, first_box

_MOST_VARIABLES = 64
#: The paper's m + q, for an enclosing simplex of at most m ** m times the volume.
_FEWEST_FACES = {2: 6, 3: 11}
#: The half-width of the trial box about an earlier answer, relative to the size of x.
_WARM_LENGTH = 0.05
#: The steps allowed without progress: so many for each variable and so many more.
_STEPS_A_VARIABLE, _FURTHER_STEPS = 5, 21
#: A fall of the volume's logarithm by this much is progress.
_SHRINKAGE = 0.1
#: A side gives way if the cuts promise this share of the tolerance beyond it.
_TEMPTING = 0.01


class _State(eqx.Module):
    """
    Attributes:
        admissible: the cuts whose points were feasible, so that they may be cut through.
        worth: which cuts to keep when the store is full.
        next: the point to ask at.
        stride: how much of the way from the best point to the centre that is. It is less than 1
            after the function was not finite.
        least_volume: the least `log_volume` since the box last grew.
    """

    record: Record
    cuts: Cuts
    admissible: Bool[Array, " cuts"]
    worth: Float[Array, " cuts"]
    region: Region
    bound: Bound
    next: Vector
    stride: Scalar
    least_volume: Scalar
    progress: Progress
    earlier: "_Memory | None" = None


class _Memory(NamedTuple):
    """What a warm start resumes from. Its cuts hold only for the problem with this `digest`.

    Attributes:
        strictness: the tolerance on a constraint of unit size.
    """

    state: _State
    digest: UInt32[Array, " 2"]
    strictness: Scalar


def _layout(state: _State) -> tuple:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(leaf.shape, leaf.dtype) for leaf in map(jnp.asarray, leaves)]


class CentreOfGravity(AbstractCuttingPlanes[_State]):
    """Levin's method of centred sections, for few variables and a costly function.

    A cut through the centroid leaves at most 1 − 1/e of the volume (5/9 of an area), whatever the
    function. Centroids are exact up to 3 variables, and sampled up to 64.

    Attributes:
        cuts: `"deep"` moves every cut in to the best value so far. `"central"` leaves each at its
            point. `"direction"` does so too, and trusts neither values nor the lengths of slopes.
        lipschitz: with `cuts="direction"`, a bound on the length of every slope (the paper's c).
            It turns a distance into a gap. Without it the solve ends as `uncertified`.
        centre: in 2 variables, `"helly"` cuts a heptagon at its Helly point, and `"vertices"` cuts
            at the mean of the vertices.
        max_faces: in 2 or 3 variables, the number of faces at which an enclosing simplex replaces
            them. With more variables it is the number of cuts kept.
        walkers: how many random walks estimate a centroid.
        key: their source of randomness. The default is fixed.
    """

    cuts: Literal["deep", "central", "direction"] = eqx.field(static=True, default="deep")
    lipschitz: Any = eqx.field(default=None, converter=number)
    centre: Literal["centroid", "helly", "vertices"] = eqx.field(static=True, default="centroid")
    max_faces: int | None = eqx.field(static=True, default=None)
    walkers: int = eqx.field(static=True, default=32)
    key: PRNGKeyArray | None = None

    def __check_init__(self) -> None:
        for name, allowed in (
            ("cuts", ("deep", "central", "direction")),
            ("centre", ("centroid", "helly", "vertices")),
        ):
            if (value := getattr(self, name)) not in allowed:
                raise ValueError(f"`{name}` must be one of {allowed}, but is {value!r}.")
        for name, value in (("max_faces", self.max_faces), ("walkers", self.walkers)):
            if value is not None and not (isinstance(value, numbers.Integral) and value >= 4):
                raise ValueError(f"`{name}` must be an integer of at least 4, but is {value!r}.")
        check_range("lipschitz", self.lipschitz, 0)
        if self.lipschitz is not None and self.cuts != "direction":
            raise ValueError('`lipschitz` is used only with `cuts="direction"`.')
        if self.key is not None and not eqx.is_array(self.key):
            raise TypeError(f"`key` must come from `jax.random.key`, but is {self.key!r}.")

    def check(self, problem: Problem, x: Vector) -> None:
        if x.size > _MOST_VARIABLES:
            raise ValueError(
                f"CentreOfGravity takes at most {_MOST_VARIABLES} variables, but there are "
                f"{x.size}. Use ProximalACCPM."
            )
        if self.centre != "centroid" and x.size != 2:
            raise ValueError(
                f'`centre="{self.centre}"` is for 2 variables, but there are {x.size}.'
            )
        fewest = _FEWEST_FACES.get(x.size, 3 * x.size)
        if self.max_faces is not None and self.max_faces < fewest:
            raise ValueError(
                f"With {x.size} variables `max_faces` must be at least {fewest}, or the polytope "
                f"need not shrink, but it is {self.max_faces}."
            )
        if self.cuts == "direction" and (problem.goal is not None or problem.is_cut):
            raise ValueError(
                f'`{problem.kind}` needs values, so it cannot take `cuts="direction"`.'
            )

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return 200 + 200 * x.size

    def refuses_derivative(self, problem: Problem, differentiate: str) -> str | None:
        if self.cuts == "direction":
            return 'Directions alone give no derivative: differentiate with `cuts="deep"`.'
        return super().refuses_derivative(problem, differentiate)

    def _faces(self, size: int) -> int:
        return self.max_faces or (6 * size if size <= EXACT else 8 * size)

    def init(self, problem: Problem, start: Start) -> _State:
        x, memory = start.x, start.memory
        low, high = first_box(problem, x)
        if start.duals is not None:
            length = _WARM_LENGTH * jnp.maximum(1, jnp.abs(x))
            low, high = x - length, x + length
        record = Record.blank(self, problem, x)
        space = Space.around(problem, record, low, high)
        rows = self._faces(x.size) + x.size + 3
        region = Region.whole(problem, space, rows)
        within = jnp.all(inside(space.anchor, problem.lower, problem.upper) == space.anchor)
        zero = jnp.zeros((), x.dtype)
        state = _State(
            record=record,
            cuts=Cuts.empty(rows, x.size, x.dtype),
            admissible=jnp.zeros(rows, bool),
            worth=jnp.full(rows, -jnp.inf, x.dtype),
            region=region,
            bound=Bound.blank(region),
            next=jnp.where(within, space.anchor, x),
            stride=zero + 1,
            least_volume=zero + jnp.inf,
            progress=Progress.start(x.dtype),
        )
        fits = isinstance(memory, _Memory) and _layout(memory.state) == _layout(state)
        return replace(state, earlier=memory if fits else None)

    def _resumed(self, problem: Problem, state: _State, answer: Answer) -> _State:
        """The warm start's state, if this is the first answer and the problem is the same."""
        assert state.earlier is not None
        old, digest, strictness = state.earlier
        record, before = state.record, old.record.best.objective
        same = (record.calls == 0) & jnp.all(digest == fingerprint(problem, answer.x))
        # The digest cannot see inside a host oracle.
        change = jnp.abs(answer.objective - jnp.where(jnp.isfinite(before), before, 0))
        same &= (change <= old.record.tolerance(self)) | ~jnp.isfinite(before)
        same &= old.record.result == RESULTS.max_steps
        tighter = self.feasibility_tolerance(jnp.ones_like(strictness)) / strictness
        record = replace(
            old.record,
            row_tolerance=tighter * old.record.row_tolerance,
            equality_tolerance=tighter * old.record.equality_tolerance,
            best=record.best,
            calls=record.calls,
            misses=record.misses,
        )
        resumed = replace(old, record=record, progress=state.progress, earlier=state.earlier)
        return select(same, resumed, state)

    def propose(self, problem: Problem, state: _State) -> Vector:
        return state.next

    def observe(
        self, problem: Problem, state: _State, answer: Answer, running: Bool[Array, ""]
    ) -> _State:
        if state.earlier is not None:
            state = self._resumed(problem, state, answer)
        new = self._recentred(problem, self._stored(problem, state, answer), running)
        # The gap may stay infinite for long, while the paper's own measure, the volume, falls.
        gained = (new.least_volume != state.least_volume) | (new.record.misses > 0)
        if self.cuts != "direction":
            gained |= new.record.best.objective < state.record.best.objective
        return replace(new, progress=state.progress.after_gap(new.bound.gap, gained=gained))

    def _stored(self, problem: Problem, state: _State, answer: Answer) -> _State:
        """The state with the answer's cuts in place of those of least worth."""
        old, new = state.record, state.record.assess(problem, answer)
        if self.cuts == "direction":
            fresh = answer.cuts
            length = jnp.where(norm(fresh.slope[0]) > 0, norm(fresh.slope[0]), 1)
            answer = replace(answer, cuts=replace(fresh, slope=fresh.slope.at[0].divide(length)))
            record = old.note(self, problem, answer, state.cuts.only(jnp.array(False)))
            record = replace(record, best=select(new.feasible, new, record.best))
        else:
            record = old.note(self, problem, answer, state.cuts)
        places = jax.lax.top_k(-state.worth, answer.cuts.size)[1]
        written = jnp.zeros_like(state.admissible).at[places].set(answer.cuts.valid)
        return replace(
            state,
            record=record,
            cuts=state.cuts.write(places, answer.cuts),
            admissible=jnp.where(written, new.feasible, state.admissible),
            worth=jnp.where(written, jnp.inf, state.worth),
            region=replace(state.region, retired=state.region.retired & ~written),
            stride=jnp.where(record.misses > 0, state.stride / 2, jnp.minimum(2 * state.stride, 1)),
        )

    def _recentred(self, problem: Problem, state: _State, running: Bool[Array, ""]) -> _State:
        record, size = state.record, state.next.size
        region = state.region.anchored(problem, state.next)
        model = Model.of(problem, record, state.cuts, state.admissible, region.space, self.cuts)
        bound = model.bound(state.bound.basis, running)

        # The trial search: a side gives way if the cuts promise better beyond it, and the best
        # point has come near or nothing is left to gain inside.
        space, tolerance = region.space, self._aim(record)
        spent = bound.gap <= tolerance / 2
        promise = bound.pressure * (space.high - space.low)[None]
        tempting = space.approached(record.best.x) & (promise > _TEMPTING * tolerance)
        chosen = (tempting | (spent & (promise > 0))) & record.best.feasible
        region = region.grown(problem, chosen & space.movable(problem))

        def centre(polytope: Polytope, shape: Shape | None) -> Vector:
            return self._centre(polytope, shape, record.calls)

        rules = Rules(centre, model.grain(tolerance), self._faces(size))
        region = recentred(problem, region, model.polytope, rules, running)
        grew = jnp.any((region.space.high > space.high) | (region.space.low < space.low))
        shrank = grew | (region.log_volume < state.least_volume - _SHRINKAGE)
        weights = jnp.where(record.best.feasible, bound.weights, region.weights)
        short = record.best.x + state.stride * (region.centre - record.best.x)
        x = jnp.where(state.stride < 1, short, region.centre)
        return replace(
            state,
            worth=model.worth(region, weights),
            region=region,
            bound=bound._replace(weights=weights),
            next=inside(x, problem.lower, problem.upper),
            least_volume=jnp.where(shrank, region.log_volume, state.least_volume),
        )

    def _aim(self, record: Record) -> Scalar:
        """The `Bound.gap` at which to stop. With directions alone it is a distance."""
        if self.cuts != "direction":
            return record.tolerance(self)
        dtype = record.size.dtype
        if self.lipschitz is None:
            return self.relative_tolerance(dtype) * jnp.maximum(1, norm(record.best.x))
        return record.tolerance(self) / jnp.asarray(self.lipschitz, dtype)

    def _centre(self, polytope: Polytope, shape: Shape | None, calls: Int[Array, ""]) -> Vector:
        if shape is None:
            key = jax.random.fold_in(jax.random.key(0) if self.key is None else self.key, calls)
            moves = 16 + 6 * polytope.normals.shape[1]
            return sampled_centroid(polytope, key, self.walkers, moves)
        if self.centre == "vertices":
            return vertex_centroid(shape)
        if self.centre == "helly":
            heptagon = jnp.sum(sides_of(shape)) == 7
            return jnp.where(heptagon, helly_point(polytope, shape), shape.centroid)
        return shape.centroid

    def report(self, problem: Problem, state: _State) -> Report:
        record, cuts, space = state.record, state.cuts, state.region.space
        weights, equality = space.multipliers(problem, record, cuts, state.bound.weights)
        stalled = state.progress.stalled(_STEPS_A_VARIABLE * space.anchor.size + _FURTHER_STEPS)
        if self.cuts == "direction":
            return self._report_on_directions(problem, state, weights, equality, stalled)
        return certify(self, problem, record, cuts, weights, equality=equality, stalled=stalled)

    def finish(self, problem: Problem, state: _State, report: Report) -> Report:
        strictness = self.feasibility_tolerance(jnp.ones((), report.x.dtype))
        memory = _Memory(replace(state, earlier=None), fingerprint(problem, report.x), strictness)
        return replace(super().finish(problem, state, report), memory=memory)

    def _report_on_directions(
        self,
        problem: Problem,
        state: _State,
        weights: Float[Array, " cuts"],
        equality: Float[Array, " equalities"] | None,
        stalled: Bool[Array, ""],
    ) -> Report:
        """The weights can still prove that nothing is feasible, but they give no bound."""
        record, cuts, bound = state.record, state.cuts, state.bound
        useful = ~record.best.feasible & (cuts.source >= Sizes.of(problem, state.next).pieces)
        report = certify(
            self, problem, record, cuts, jnp.where(useful, weights, 0), equality=equality
        )
        confined = jnp.any(state.region.space.movable(problem) & (bound.pressure > 0))
        distance = jnp.where(record.best.feasible & ~confined, bound.gap, jnp.inf)
        arrived = distance <= self._aim(record)
        result = RESULTS.where(stalled & ~arrived, RESULTS.stalled, RESULTS.max_steps)
        if self.lipschitz is None:
            result = RESULTS.where(arrived, RESULTS.uncertified, result)
        else:
            gap = jnp.asarray(self.lipschitz, distance.dtype) * distance
            lowest = jnp.where(jnp.isfinite(gap), report.objective, 0) - gap
            report = replace(report, lower_bound=lowest, radius=jnp.full_like(gap, jnp.inf))
        going = report.result == RESULTS.max_steps
        return replace(report, result=RESULTS.where(going, result, report.result))
