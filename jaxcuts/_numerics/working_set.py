"""The least of `½‖y‖² + max(heights + rows @ y)`, found by bringing in one row at a time.

This is the dual method of Goldfarb and Idnani, "A numerically stable dual method for solving
strictly convex quadratic programs". It keeps the minimiser over a few rows, which are level with
each other there. For speed the inverse is explicit, so the caller must check the answer.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .control import entry, with_entry

Scalar = Float[Array, ""]
Vector = Float[Array, " size"]
Slots = Float[Array, " slots"]
Values = Float[Array, " rows"]


def _largest(values: Values) -> tuple[Int[Array, ""], Scalar]:
    """The place and value of the largest entry. `argmax` would take one entry at a time."""
    top = jnp.max(values)
    # Floats are reduced faster, but hold only so many integers.
    dtype = values.dtype if len(values) < 2**24 else jnp.int32
    place = jnp.max(jnp.where(values == top, lax.iota(dtype, len(values)), 0))
    return place.astype(jnp.int32), top


class Survey(eqx.Module):
    """The rows' values at the minimiser.

    Attributes:
        highest: the number of the highest row, whose value is `top`.
        below: how far each member is below it.
        done: whether it is a member, so that the minimiser is that over all rows.
    """

    highest: Int[Array, ""]
    top: Scalar
    below: Slots
    done: Bool[Array, ""]


class WorkingSet(eqx.Module):
    """The rows that are held, each in a slot. Slot 0 stands for their level and holds none.

    Attributes:
        members: the number of the row in each slot, and -1 where there is none.
        weights: they sum to 1, and are zero where there is no row.
        inverse: that of the rows' Gram matrix, bordered with ones.
    """

    members: Int[Array, " slots"]
    rows: Float[Array, "slots size"]
    weights: Slots
    inverse: Float[Array, "slots slots"]

    @classmethod
    def empty(cls, like: Vector) -> "WorkingSet":
        """Room for one row more than `like` has entries, which is the most that can be level."""
        slots, dtype = len(like) + 2, like.dtype
        return cls(
            jnp.full(slots, -1, jnp.int32),
            jnp.zeros((slots, len(like)), dtype),
            jnp.zeros(slots, dtype),
            jnp.zeros((slots, slots), dtype),
        )

    @classmethod
    def settled(
        cls, members: Int[Array, " rows"], heights: Values, rows: Float[Array, "rows size"]
    ) -> "WorkingSet":
        """The answer over a few rows, whose numbers are `members`."""

        def advance(carry: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
            held, left = carry
            survey = held.survey(heights + rows @ held.point)
            held = held.enter(survey, entry(rows, survey.highest), (left > 0) & ~survey.done)
            return held, jnp.where(survey.done, 0, left - 1)

        start = cls.empty(rows[0]), jnp.asarray(2 * len(rows), jnp.int32)
        held, _ = lax.while_loop(lambda carry: carry[1] > 0, advance, start)
        return replace(held, members=jnp.where(held.taken, held.gather(members), -1))

    @property
    def taken(self) -> Bool[Array, " slots"]:
        return self.members >= 0

    @property
    def point(self) -> Vector:
        """The minimiser y over the members."""
        return -(self.weights @ self.rows)

    def gather(self, values: Array) -> Array:
        """Each member's entry, and zero in the other slots."""
        own = values.at[self.members].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(self.taken, own, 0)

    def scatter(self, values: Slots, count: int) -> Values:
        """The reverse, with zero for the other rows."""
        own = self.members[:, None] == lax.iota(jnp.int32, count)[None, :]
        return jnp.sum(jnp.where(own, values[:, None], 0), axis=0)

    def survey(self, values: Values) -> Survey:
        highest, top = _largest(values)
        return Survey(highest, top, self.gather(top - values), jnp.any(self.members == highest))

    def response(self, rise: Slots) -> Slots:
        """The change of the weights that keeps the members level when their heights rise."""
        return jnp.where(self.taken, self.inverse @ rise, 0)

    def balance(self, force: Vector, rise: Slots) -> tuple[Vector, Slots]:
        """The changes of y and of the weights under `force`, if `rows @ y` must change by `rise`.

        A rise that all members share is free. The second pass squares the error of the inverse.
        """
        first = self.response(self.rows @ force - rise)
        move, level = force - first @ self.rows, lax.iota(jnp.int32, len(rise)) == 0
        uneven = self.rows @ move - rise
        uneven = jnp.where(self.taken, uneven - self.weights @ uneven, 0)
        second = self.response(jnp.where(level, -jnp.sum(first), uneven))
        return move - second @ self.rows, first + second

    def drift(self) -> Scalar:
        """The error that rounding has left in the inverse, as it shows on the weights."""
        level = lax.iota(jnp.int32, len(self.members)) == 0
        found = self.response(jnp.where(level, 1, -(self.rows @ self.point)))
        return jnp.max(jnp.abs(found - self.weights))

    def enter(self, survey: Survey, row: Vector, wanted: Bool[Array, ""]) -> "WorkingSet":
        """If `wanted`, bring in the highest row, and drop the members that are in its way."""

        def pivot(carry: tuple[WorkingSet, Scalar, Scalar, Array]) -> tuple:
            old, excess, weight, _ = carry
            slots, alone = lax.iota(jnp.int32, len(old.members)), ~jnp.any(old.taken)
            # As the new row gains weight, the members lose it in these shares.
            shares = old.inverse @ jnp.where(slots == 0, 1, old.rows @ row)
            square = jnp.sum((row - shares @ old.rows) ** 2)
            haste = jnp.where(old.taken & (shares > 0), shares / jnp.maximum(old.weights, 0), 0)
            (blocker, hastiest), free = _largest(haste), jnp.max(jnp.where(old.taken, 0, slots))
            joins = alone | (free > 0) & ~(square < hastiest * excess)
            slot = jnp.where(joins, jnp.where(alone, 1, free), blocker)
            gain = jnp.where(joins, excess, 1) / jnp.where(joins, square, hastiest)

            change = jnp.where(slots == slot, -1, shares)
            change = jnp.where(joins, change, entry(old.inverse, slot))
            divisor = jnp.where(joins, square, -entry(change, slot))
            inverse = old.inverse + jnp.outer(change, change * (1 / divisor))
            # No rows have no inverse to update, so that of one row is written down.
            corner = slots[:, None] + slots[None, :]
            single = jnp.where(corner == 0, -(row @ row), jnp.where(corner == 1, 1.0, 0.0))

            members = jnp.where(slots == slot, jnp.where(joins, survey.highest, -1), old.members)
            weights = jnp.where(slots == slot, weight + gain, old.weights - gain * shares)
            weights = jnp.where(members >= 0, jnp.where(alone, 1, weights), 0)
            rows = with_entry(old.rows, slot, jnp.where(joins, row, 0))
            # Each pass but the last drops a member, whatever rounding does.
            go_on = ~joins & (hastiest > 0)
            new = WorkingSet(members, rows, weights, jnp.where(alone, single, inverse))
            return new, excess - gain * square, weight + gain, go_on

        start = self, self.weights @ survey.below, jnp.zeros_like(survey.top), wanted
        return lax.while_loop(lambda carry: carry[-1], pivot, start)[0]
