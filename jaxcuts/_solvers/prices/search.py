"""The search for prices: a cutting-plane solver finds them, and the master makes them exact."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.evidence import SLOW_GAP_SHARE, Progress
from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result, is_any
from ..._core.solver import AbstractSolver
from ..._numerics.box import inside
from ..._numerics.control import only_if, select
from ..cutting import AbstractCuttingPlanes
from .derivatives import Evidence, local_dual, why_not_differentiable
from .market import Column, Market, as_cut
from .master import Master

_MOST_ROWS = 500
#: A gap at the tolerance leaves the prices far less exact than the value, so the search goes on
#: for a few calls towards this share of it.
_POLISH = 1e-5
#: Prices this many times their first scale make every cost negligible. The limit for a runaway is
#: no use here: in float32 it is low enough for the prices of a solvable problem to pass it.
_PROHIBITIVE = 1e15
#: How far the master first moves the prices, in units of their scale.
_TRUST = 0.01
#: A block's answer may be wrong by this many times the tolerance, for it may come from a solver.
_BLOCK_ERROR = 10.0
#: The calls allowed without progress: so many for each row and so many more.
_CALLS_A_ROW, _FURTHER_CALLS = 5, 21
#: Who chooses the next prices.
_DRIVER, _VERTEX, _MEAN, _PROBE = range(4)


class _Memory(NamedTuple):
    """Prices to ask at again. The old answers are not trusted, for the data may have changed.

    Attributes:
        cost: that of the earlier answer if it was certified, and else inf.
    """

    prices: Float[Array, "columns rows"]
    waiting: Bool[Array, " columns"]
    cost: Scalar


class _State(eqx.Module):
    """
    Attributes:
        verdict: how the driver has ended, or `max_steps` while it goes on.
        chooser: who chooses the next prices.
        trust: how far the master may move the prices, in units of their scale.
        polished: the calls since the answer was certified.
        progress: that of the master, which counts once the driver has ended.
    """

    driver: PyTree
    verdict: RESULTS
    master: Master
    recalled: _Memory | None
    chooser: Int[Array, ""]
    trust: Scalar
    polished: Int[Array, ""]
    progress: Progress
    calls: Int[Array, ""]
    newton_steps: Int[Array, ""]
    result: RESULTS


def _market(problem: Problem) -> Market:
    assert isinstance(problem, Market)
    return problem


def _polishing_calls(prices: Vector) -> int:
    return 10 + 5 * prices.size


def _margin(prices: Vector) -> float:
    """A move of the prices, in units of their scale, that rounding cannot undo."""
    return 16 * float(jnp.finfo(prices.dtype).eps)


class PriceSearch(AbstractSolver[_State]):
    """Maximises the dual with `driver`, and proves the answer with an average of the blocks'."""

    driver: AbstractCuttingPlanes

    kinds: ClassVar[tuple[str, ...]] = ("decompose",)
    factorises: ClassVar[bool] = True

    def _unasked(self, market: Market, prices: Vector) -> Problem:
        return as_cut(market, prices, Master.empty(market, prices).best)

    def _tightened(self, tolerance: Scalar) -> AbstractCuttingPlanes:
        """The driver, told not to rest at the tolerance, of which the master is the judge."""
        rtol = jnp.maximum(
            1e-3 * self.relative_tolerance(tolerance.dtype), 16 * jnp.finfo(tolerance.dtype).eps
        )
        return eqx.tree_at(
            lambda driver: (driver.rtol, driver.atol),
            self.driver,
            (rtol, 1e-3 * tolerance),
            is_leaf=lambda leaf: leaf is None,
        )

    def check(self, problem: Problem, x: Vector) -> None:
        if x.size > _MOST_ROWS:
            raise ValueError(
                f"`decompose` takes at most {_MOST_ROWS} coupling rows, but there are {x.size}. "
                "For the prices alone, `minimise` the negated dual function with ProximalACCPM."
            )
        self.driver.check(self._unasked(_market(problem), x), x)

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return self.driver.default_max_steps(self._unasked(_market(problem), x), x) + 20 * x.size

    def init(self, problem: Problem, start: Start) -> _State:
        market, x, recalled = _market(problem), start.x, None
        if isinstance(start.memory, _Memory):
            prices = jnp.concatenate([x[None], start.memory.prices.astype(x.dtype)])
            waiting = jnp.concatenate([jnp.array([True]), start.memory.waiting])
            waiting &= jnp.all(jnp.isfinite(prices), axis=1)
            recalled = _Memory(prices, waiting, start.memory.cost.astype(x.dtype))
        zero = jnp.int32(0)
        return _State(
            driver=self.driver.init(self._unasked(market, x), Start(x, start.duals)),
            verdict=RESULTS.max_steps,
            master=Master.empty(market, x),
            recalled=recalled,
            chooser=jnp.int32(_DRIVER),
            trust=jnp.asarray(_TRUST, x.dtype),
            polished=zero,
            progress=Progress.start(x.dtype),
            calls=zero,
            newton_steps=zero,
            result=RESULTS.max_steps,
        )

    def step(self, problem: Problem, state: _State, running: Bool[Array, ""]) -> _State:
        market = _market(problem)
        if state.recalled is None:
            return self._called(market, state, self._proposal(market, state), running)

        # The first step of a warm start asks again at all the remembered prices.
        def call(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state, _ = carry
            assert state.recalled is not None
            points, waiting, cost = state.recalled
            recalling, point = jnp.any(waiting), points[jnp.argmax(waiting)]
            prices = jnp.where(recalling, point, self._proposal(market, state))
            waiting &= ~jnp.all(points == point[None], axis=1)
            state = replace(
                state,
                recalled=_Memory(points, waiting, cost),
                chooser=jnp.where(recalling, _DRIVER, state.chooser),
            )
            return self._called(market, state, prices, running), jnp.any(waiting) & running

        new = lax.while_loop(lambda carry: carry[1], call, (state, jnp.array(True)))[0]
        # An answer that the warm start already had is not polished twice.
        change = jnp.abs(new.master.average.cost - state.recalled.cost)
        same = (state.calls == 0) & (change <= _POLISH * self._tolerance(new.master))
        spent = _polishing_calls(new.master.vertex) + 1
        return replace(new, polished=jnp.where(same & (new.polished > 0), spent, new.polished))

    def _proposal(self, market: Market, state: _State) -> Vector:
        master = state.master
        best, mean = master.best.prices, master.average.prices
        # At the vertex itself blocks are torn between decisions, and rounding would choose. A
        # derivative needs the same choice again, so the prices stop just short.
        share = 1 - _margin(best) / jnp.maximum(master.stride, 2 * _margin(best))
        choices = [
            self.driver.propose(self._unasked(market, best), state.driver),
            best + share * (master.vertex - best),
            jnp.where(master.spare(market) > 0, jnp.minimum(best, mean), mean),
            1e3 * best,
        ]
        return jnp.stack(choices)[state.chooser]

    def _called(
        self, market: Market, state: _State, prices: Vector, running: Bool[Array, ""]
    ) -> _State:
        """The state after one call of all the blocks."""
        old = state.master
        prices = inside(prices, market.lower, None)
        column, decisions = market.blocks.ask(prices)
        trust = self._trust(market, state, prices, column)
        master = old.extended(market, column, decisions).solved(market, trust, running)
        cut, driver = as_cut(market, prices, column), self._tightened(self._tolerance(master))

        def drive(carry: tuple[PyTree, RESULTS, Array]) -> tuple[PyTree, RESULTS, Array]:
            answer = driver.ask(cut, carry[0], prices, running)
            inner = driver.observe(cut, carry[0], answer, running)
            report = driver.report(cut, inner)
            solved = cut.is_solved(report, driver.tolerance(report.objective, report.size))
            return inner, RESULTS.where(solved, RESULTS.success, report.result), report.newton_steps

        inner, verdict, newton_steps = only_if(
            state.chooser == _DRIVER, drive, (state.driver, state.verdict, state.newton_steps)
        )
        certified = self._certified(market, master)
        ended = verdict != RESULTS.max_steps
        rose = master.dual_value > old.dual_value
        gained = ~ended | (master.dual_value > old.dual_value + self._tolerance(master))
        progress = state.progress.after_gap(master.gap, gained=gained, share=SLOW_GAP_SHARE)
        stalled = ~certified & progress.stalled(_CALLS_A_ROW * prices.size + _FURTHER_CALLS)
        refuted = old.refutes(
            column, _BLOCK_ERROR * self.feasibility_tolerance(jnp.ones_like(trust))
        )
        lost = ended & ~master.best.valid
        free = column.is_ray & (column.cost < 0) & jnp.all(market.violation(column.excess) == 0)
        result = first_result(
            (state.result != RESULTS.max_steps, state.result),
            (refuted.clear, RESULTS.nonconvex),
            (self._prohibitive(master, column), RESULTS.infeasible),
            (free | (lost & (verdict == RESULTS.infeasible)), RESULTS.unbounded),
            (lost & (verdict == RESULTS.nonfinite), RESULTS.nonfinite),
            (lost | stalled | refuted.slight, RESULTS.stalled),
        )

        # A vertex is exact for linear blocks, and the mean of the prices is nearly so for smooth
        # ones. The mean is tried now and then, and for as long as it works.
        polished = jnp.where(certified, state.polished + 1, 0)
        works = (state.chooser == _MEAN) & (master.gap < old.gap / 4)
        due = jnp.where(certified, polished % 8 == 1, state.calls % 8 == 0)
        chooser = jnp.where(certified | ended, jnp.where(works | due, _MEAN, _VERTEX), _DRIVER)
        # A dual value that dwarfs every cost suggests that no price is high enough.
        dwarfs = master.dual_value > 100 * jnp.maximum(column.cost_size, master.first.cost_size)
        chooser = jnp.where(rose & dwarfs & ~self._feasible(market, master), _PROBE, chooser)
        return replace(
            state,
            driver=inner,
            verdict=verdict,
            master=master,
            chooser=chooser.astype(jnp.int32),
            trust=trust,
            polished=polished,
            progress=progress,
            calls=state.calls + 1,
            newton_steps=newton_steps,
            result=result,
        )

    def _trust(self, market: Market, state: _State, prices: Vector, column: Column) -> Scalar:
        """Shorter after a vertex that lost more than it promised, and longer after a good one."""
        old = state.master
        length = jnp.max(jnp.abs(prices - old.best.prices) / old.price_scale)
        gain = jnp.where(column.is_point, old.gain(market, column), 0)
        trust = jnp.where(gain > old.promise / 2, jnp.maximum(state.trust, 4 * length), state.trust)
        trust = jnp.where(~column.valid | (gain < -old.promise), length / 2, trust)
        # With nothing to gain nearby, only columns from further off can complete the proof.
        barren = (state.polished == 0) & (old.promise < self._tolerance(old) / 100)
        trust = jnp.where(barren & column.valid, jnp.minimum(4 * state.trust, 1), trust)
        trust = jnp.maximum(trust, 8 * _margin(prices))
        trust = jnp.where(state.chooser == _VERTEX, trust, state.trust)
        # Repeated equalities leave a level direction, along which the prices must not run away.
        return jnp.where(state.polished > 0, jnp.minimum(trust, _TRUST), trust)

    def _tolerance(self, master: Master) -> Scalar:
        return self.tolerance(master.best.value(master.best.prices), master.size)

    def _allowance(self, master: Master, column: Column) -> Vector:
        """The violation allowed of each coupling row."""
        size = jnp.maximum(column.usage_size, master.first.usage_size)
        return self.feasibility_tolerance(size) + 4 * jnp.finfo(size.dtype).eps * column.usage_size

    def _feasible(self, market: Market, master: Master) -> Bool[Array, ""]:
        average = master.average
        met = market.violation(average.excess) <= self._allowance(master, average)
        return average.valid & jnp.all(met)

    def _residual(self, market: Market, master: Master) -> Scalar:
        """The gap, with what a tolerated violation is worth and what rounding may hide."""
        average, prices = master.average, master.best.prices
        worth = jnp.abs(prices) @ market.violation(average.excess)
        rounding = jnp.finfo(prices.dtype).eps * average.value_size(prices)
        return jnp.maximum(jnp.abs(average.cost - master.dual_value), worth) + rounding

    def _certified(self, market: Market, master: Master) -> Bool[Array, ""]:
        tolerance = self.tolerance(master.average.cost, master.size)
        return self._feasible(market, master) & (self._residual(market, master) <= tolerance)

    def _prohibitive(self, master: Master, column: Column) -> Bool[Array, ""]:
        """Whether the blocks exceed the limits even at prices that make their costs negligible."""
        first, prices = master.first, column.prices
        unit = jnp.maximum(1, jnp.max(jnp.abs(first.prices)))
        charges = jnp.abs(prices) @ column.usage_size
        huge = jnp.max(jnp.abs(prices)) > _PROHIBITIVE * unit
        huge &= charges > column.cost_size / jnp.finfo(prices.dtype).eps
        broken = prices @ column.excess > jnp.abs(prices) @ self._allowance(master, column)
        return column.is_point & huge & broken

    def report(self, problem: Problem, state: _State) -> Report:
        market, master = _market(problem), state.master
        average, prices = master.average, master.best.prices
        residual = self._residual(market, master)
        rounding = 4 * jnp.finfo(prices.dtype).eps * average.value_size(prices)
        exact = residual <= jnp.maximum(_POLISH * self._tolerance(master), rounding)
        exact &= (master.promise <= rounding / 2) | (master.stride <= 4 * _margin(prices))
        done = exact | (state.polished > _polishing_calls(prices))
        objective = jnp.where(average.valid, average.cost, jnp.inf)
        return Report.at(
            prices,
            objective,
            lower_bound=master.dual_value,
            size=master.size,
            feasible=self._feasible(market, master),
            infeasibility=jnp.where(
                average.valid, jnp.max(market.violation(average.excess)), jnp.inf
            ),
            stationarity=jnp.max(jnp.abs(jnp.maximum(average.excess, market.floor - prices))),
            residual=jnp.where(done, residual, jnp.inf),
            result=state.result,
            oracle_calls=state.calls,
            newton_steps=state.newton_steps,
        )

    def finish(self, problem: Problem, state: _State, report: Report) -> Report:
        """Adds the basic columns, which are too large to carry in every report."""
        market, master = _market(problem), state.master
        certified = self._certified(market, master)
        # The steps may have run out during the polish.
        late = certified & is_any(report.result, RESULTS.max_steps)
        size, prices, average = master.weights.size, report.x, master.average

        weights, places = lax.top_k(master.weights, prices.size + 1)
        places = jnp.where(weights > 0, places, places[0])
        columns, decisions = jax.tree.map(lambda a: a[places], (master.columns, master.decisions))
        points, rays = jnp.where(columns.is_ray, 0, weights), jnp.where(columns.is_ray, weights, 0)
        spare = master.spare(market)
        duals = Duals(points, rays if market.blocks.has_rays else None, lower=spare)
        # A row is held if its share of the answer exceeds its relative slack.
        sizes = columns.value_size(prices)
        held = (weights > 0) & (master.slack()[places] * master.size <= weights * sizes**2)
        active = Duals(
            held & columns.is_point,
            held & columns.is_ray if market.blocks.has_rays else None,
            lower=spare * master.price_scale > jnp.abs(prices) * average.usage_size,
        )

        kept = lax.top_k(master.worth(), min(size, 3 * prices.size + 3))[1]
        waiting = master.columns.valid[kept] & ((master.weights[kept] > 0) | ~certified)
        close = report.feasible & (report.lower_bound > report.objective)
        return replace(
            report,
            result=RESULTS.where(late, RESULTS.success, report.result),
            lower_bound=select(close, report.objective, report.lower_bound),
            duals=duals,
            active=active,
            evidence=Evidence(columns.prices, columns.block, decisions),
            memory=_Memory(
                master.columns.prices[kept], waiting, jnp.where(certified, average.cost, jnp.inf)
            ),
        )

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        return local_dual(_market(problem), report)

    def refuses_derivative(self, problem: Problem, differentiate: str) -> str | None:
        return why_not_differentiable(_market(problem)) if differentiate == "all" else None

    def resolution(self, dtype: jax.typing.DTypeLike) -> float:
        return self.driver.resolution(dtype)
