"""A strictly convex quadratic programme, solved by bringing in one row at a time.

    the least over u of  ½‖u‖² + the largest over y of y · (heights + u @ slopes)

Each multiplier y lies in an interval: [0, ∞) makes its row an inequality, (−∞, ∞) an equality, and
a finite one a kink. Those of the pieces also keep their sum, which makes a maximum of them.

This is the dual method of Goldfarb and Idnani, "A numerically stable dual method for solving
strictly convex quadratic programs". The members of the working set are held at zero, or level if
they are pieces. For speed the inverse is explicit, so the caller must check the answer.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .control import entry, only_if, with_entry

Scalar = Float[Array, ""]
Vector = Float[Array, " size"]
Slots = Float[Array, " slots"]
Values = Float[Array, " rows"]

#: A row depends on the members if its squared distance from their span is this many times ε.
_DEPENDENT_UNITS = 16


def largest(values: Values) -> tuple[Int[Array, ""], Scalar]:
    """The place and value of the largest entry. `argmax` would take one entry at a time."""
    top = jnp.max(values)
    # Floats are reduced faster, but hold only so many integers.
    dtype = values.dtype if len(values) < 2**24 else jnp.int32
    place = jnp.max(jnp.where(values == top, lax.iota(dtype, len(values)), 0))
    return place.astype(jnp.int32), top


class Programme(NamedTuple):
    """Each row's slope, of length about 1, and its multiplier's interval. A piece is marked 1."""

    slopes: Float[Array, "size rows"]
    low: Values
    high: Values
    pieces: Values | None


class WorkingSet(eqx.Module):
    """The rows that are held, each in a slot. Slot 0 stands for the pieces' level and holds none.

    Attributes:
        members: the number of the row in each slot, and -1 where there is none.
        inverse: that of the rows' Gram matrix, bordered with the marks of the pieces.
    """

    members: Int[Array, " slots"]
    rows: Float[Array, "slots size"]
    inverse: Float[Array, "slots slots"]

    @classmethod
    def empty(cls, programme: Programme) -> "WorkingSet":
        """Room for as many rows as can be independent."""
        (size, count), dtype = programme.slopes.shape, programme.slopes.dtype
        slots = 1 + min(count, size + (programme.pieces is not None))
        rows, inverse = jnp.zeros((slots, size), dtype), jnp.zeros((slots, slots), dtype)
        return cls(jnp.full(slots, -1, jnp.int32), rows, inverse)

    @property
    def taken(self) -> Bool[Array, " slots"]:
        return self.members >= 0

    @property
    def places(self) -> Int[Array, " slots"]:
        return lax.iota(jnp.int32, len(self.members))

    def gather(self, values: Array) -> Array:
        """Each member's entry, and zero in the other slots."""
        own = values.at[self.members].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(self.taken, own, 0)

    def scatter(self, values: Slots, count: int) -> Values:
        """The reverse, with zero for the other rows."""
        own = self.members[:, None] == lax.iota(jnp.int32, count)[None, :]
        return jnp.sum(jnp.where(own, values[:, None], 0), axis=0)

    def balance(self, force: Vector, rise: Slots, marks: Slots) -> tuple[Vector, Slots]:
        """The changes of u and of the multipliers under `force`, if the members must `rise` so.

        The pieces, whose `marks` are 1, may all rise further by one amount. The second pass
        squares the error of the inverse.
        """
        move, change, level = force, jnp.zeros_like(rise), jnp.zeros_like(rise[0])
        for _ in range(2):
            left = self.rows @ move - rise - level * marks
            found = jnp.where(self.places == 0, -(marks @ change), left) @ self.inverse
            level, found = level + found[0], jnp.where(self.taken, found, 0)
            move, change = move - found @ self.rows, change + found
        return move, change

    def drift(self, marks: Slots) -> Scalar:
        """The error with which the inverse finds some known multipliers again."""
        known = jnp.where(self.taken, np.sin(np.arange(len(marks))).astype(marks.dtype), 0)
        target = jnp.where(self.places == 0, marks @ known, self.rows @ (known @ self.rows))
        return jnp.max(jnp.abs(jnp.where(self.taken, target @ self.inverse - known, 0)))


class Pivoting(eqx.Module):
    """Multipliers within their intervals, and the rows at the u that is best for them.

    Attributes:
        outside: the multiplier of each row that is no member, and `weights` those of the members.
        values: the rows, and for a piece its height above the level.
        open: 1 for each row that is no member.
        entering: the row to move next, and `urgency` its violation. That is 0 at the answer, inf
            for a row whose multiplier is inside its interval, and NaN if there is no answer.
    """

    held: WorkingSet
    outside: Values
    weights: Slots
    values: Values
    open: Values
    entering: Int[Array, ""]
    urgency: Scalar

    @classmethod
    def start(cls, programme: Programme, multipliers: Values, values: Values) -> "Pivoting":
        """No members but the heaviest piece."""
        held, nothing = WorkingSet.empty(programme), jnp.zeros((), jnp.int32)
        weights, open = held.inverse[0], jnp.ones_like(values)
        state = cls(held, multipliers, weights, values, open, nothing, weights[0])
        if programme.pieces is not None:
            state = state._only(programme, largest(multipliers * programme.pieces)[0])
        return state._surveyed(programme)

    @property
    def multipliers(self) -> Values:
        inside = self.held.scatter(self.weights, len(self.outside))
        return jnp.where(self.open > 0, self.outside, inside)

    def _only(self, programme: Programme, piece: Int[Array, ""]) -> "Pivoting":
        """The same multipliers, with this piece as the one member."""
        assert programme.pieces is not None
        row, places, outside = entry(programme.slopes, piece, 1), self.held.places, self.multipliers
        corner = places[:, None] + places[None, :]
        held = WorkingSet(
            jnp.where(places == 1, piece, -1),
            jnp.where((places == 1)[:, None], row[None, :], 0),
            jnp.where(corner == 0, -(row @ row), (corner == 1).astype(row.dtype)),
        )
        return replace(
            self,
            held=held,
            outside=outside,
            weights=jnp.where(places == 1, entry(outside, piece), 0),
            values=self.values - programme.pieces * entry(self.values, piece),
            open=(lax.iota(jnp.int32, len(outside)) != piece).astype(row.dtype),
        )

    def _surveyed(self, programme: Programme) -> "Pivoting":
        rises, falls = self.outside < programme.high, self.outside > programme.low
        urgency = jnp.where(rises, self.values, jnp.where(falls, -self.values, 0))
        urgency = jnp.where(rises & falls, jnp.inf, jnp.maximum(urgency, 0))
        entering, top = largest(jnp.where(self.open > 0, urgency, 0))
        return replace(self, entering=entering, urgency=top)

    def pivot(self, programme: Programme, running: Bool[Array, ""]) -> "Pivoting":
        """Move the entering multiplier until its row is met, or until one reaches its limit."""
        held, places, entering = self.held, self.held.places, self.entering
        row, pieces = entry(programme.slopes, entering, 1), programme.pieces
        own = self.values, self.outside, programme.low, programme.high
        value, weight, low, high = (entry(each, entering) for each in own)
        mark = 0 if pieces is None else entry(pieces, entering)

        # As that multiplier grows, the members' fall in these shares, and u moves against `normal`.
        shares = jnp.where(places == 0, mark, held.rows @ row) @ held.inverse
        shares = jnp.where(held.taken | (places == 0), shares, 0)
        normal = row - shares @ held.rows
        square, rising = normal @ normal, value >= 0
        falls = jnp.where(rising, shares, -shares)
        limits = jnp.where(falls > 0, held.gather(programme.low), held.gather(programme.high))
        room = jnp.maximum((self.weights - limits) * jnp.sign(falls), 0)
        blocker, haste = largest(jnp.where(held.taken & (falls != 0), jnp.abs(falls) / room, 0))

        free, end = jnp.max(jnp.where(held.taken, 0, places)), jnp.where(rising, high, low)
        independent = (free > 0) & (square > _DEPENDENT_UNITS * jnp.finfo(row.dtype).eps)
        to_join = jnp.where(independent, jnp.abs(value) / square, jnp.inf)
        to_drop, to_end = 1 / haste, jnp.abs(end - weight)
        length = jnp.minimum(to_join, jnp.minimum(to_drop, to_end))
        joins = to_join == length
        drops = ~joins & (to_drop == length)
        slot, gain = jnp.where(joins, free, blocker), jnp.where(rising, length, -length)

        change = jnp.where(joins, jnp.where(places == slot, -1, shares), entry(held.inverse, slot))
        factor = jnp.where(joins, 1 / square, jnp.where(drops, -1 / entry(change, slot), 0))
        changed = (places == slot) & (joins | drops)
        new = WorkingSet(
            jnp.where(changed, jnp.where(joins, entering, -1), held.members),
            # A slot that is empty has no share, so its row need not be cleared.
            with_entry(held.rows, jnp.where(joins, slot, 0), jnp.where(joins, row, 0)),
            held.inverse + jnp.outer(change, change * factor),
        )
        numbers = lax.iota(jnp.int32, len(self.values))
        moves, leaves = numbers == entering, drops & (numbers == entry(held.members, blocker))
        outside = jnp.where(moves, jnp.where(drops, weight + gain, end), self.outside)
        lowered = normal @ programme.slopes - (0 if pieces is None else shares[0] * pieces)
        state = replace(
            self,
            held=new,
            outside=jnp.where(leaves, entry(limits, blocker), outside),
            weights=jnp.where(changed, weight + gain, self.weights - gain * shares),
            values=self.values - gain * lowered,
            open=jnp.where(moves & joins, 0, jnp.where(leaves, 1, self.open)),
        )
        if pieces is not None:
            # With no piece left there is no level, and the inverse has to be built afresh.
            alone = running & (jnp.max(new.gather(pieces)) == 0)
            state = only_if(alone, lambda state: state._only(programme, entering), state)
        state = state._surveyed(programme)
        return replace(state, urgency=jnp.where(length < jnp.inf, state.urgency, jnp.nan))
