"""What the interior-point solver asks of each kind of kink or constraint.

A term is a stack of independent groups, which lie along the last axis of each of its arrays. It
reads `arguments`, which are smooth functions of x and of the levels of inner terms. A kink has a
level t ≥ value(arguments) in each group, and a constraint has none.

The rest of the problem puts a weight a ≥ 0 on each level, and a term's duals are held divided by
it. So a weight of zero is legal, and the term aims at dual × slack = μ / a.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.slopes import Rows, Slopes

Groups = Float[Array, " groups"]
Scalar = Float[Array, ""]
Mask = Bool[Array, "..."]

#: The least share of its planned slack that a row keeps when curvature eats into it.
KEPT = 0.3


class Variables(NamedTuple):
    """A term's part of an iterate, or a change of it. `free` is any unknown that has no sign."""

    slack: Array
    dual: Array
    free: Array | None = None


def spread(groups: Array, like: Array) -> Array:
    """One value for each group, with the axes that it needs to broadcast against `like`."""
    return groups.reshape((1,) * (like.ndim - groups.ndim) + groups.shape)


def total(array: Array) -> Groups:
    """The sum within each group."""
    rows = array.reshape(-1, array.shape[-1])
    # So short a sum fuses with its neighbours if it is written out.
    return sum(rows[1:], rows[0]) if len(rows) <= 2 else jnp.sum(rows, axis=0)


def inner(left: Array, right: Array) -> Groups:
    """The inner product within each group."""
    if left.shape[-1] == 1 and left.size > 2:
        return (left.ravel() @ right.ravel())[None]
    return total(left * right)


class Scaling(eqx.Module):
    """A term's share of Newton's equations, with its own unknowns eliminated.

    If the rows rise by r and the weight grows by the share ρ, then

        change of level = mean · r + offset(pull) − ρ · compliance
        change of dual  = mean · ρ + response(pull, r)

    where `pull` is the residual of complementarity, and `response` is affine in r.

    Attributes:
        mean: weights like the dual. A constraint has no level, so this and `compliance` are zero.
    """

    mean: Array
    compliance: Groups

    @abc.abstractmethod
    def root(self, slopes: Slopes, weight: Groups) -> Slopes:
        """R such that RᵀR step is the force of weight × `response` to the rise of a step."""

    @abc.abstractmethod
    def pull(self, target: Groups | None, predictor: Variables | None) -> PyTree:
        """The right-hand side for dual × slack = `target`, less the `predictor`'s own product."""

    @abc.abstractmethod
    def offset(self, pull: PyTree) -> Groups:
        """The change of level that `pull` alone causes."""

    @abc.abstractmethod
    def response(self, pull: PyTree | None, rise: Rows) -> Rows:
        """The change of the rows' multipliers at a fixed weight."""

    def at_rest(self, pull: PyTree, zeros: Rows) -> Rows:
        """The response with no rise."""
        return self.response(pull, zeros)

    @abc.abstractmethod
    def recover(
        self, pull: PyTree, rise: Rows, offset: Groups, growth: Groups | None, extra: PyTree
    ) -> Variables:
        """The change of the variables.

        Args:
            pull: as above, or `None` for zero.
            rise: as above.
            offset: the change of level beyond `mean · rise`.
            growth: ρ, or `None` for zero.
            extra: a further change of the arguments, or `None`. It comes from inner levels, which
                yield to this term's new duals.
        """


class Face(eqx.Module):
    """A guess of the active set. Where its ties are zero, the term is the smooth `level`.

    Attributes:
        active: which slacks are zero.
        dual: weights that are zero off the active set.
        held: which of the ties are in force.
    """

    active: Mask
    dual: Array
    held: Mask

    @abc.abstractmethod
    def level(self, arguments: PyTree) -> Groups:
        """The value on this face. For a constraint it is multiplier × row."""

    @abc.abstractmethod
    def ties(self, arguments: PyTree) -> Rows:
        """Smooth functions, of which those that are `held` vanish on the face."""

    def tie_slopes(self, rows: Slopes) -> Slopes | None:
        """The slopes of the ties from those of the term's rows, if they follow from them alone."""
        return rows

    @abc.abstractmethod
    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        """The dual that is the slope of level + multipliers · ties."""

    @abc.abstractmethod
    def margins(self, arguments: PyTree, dual: Array) -> Array:
        """The dual where `active`, and elsewhere the slack. A right guess makes all positive."""


class Term(eqx.Module):
    """One kind of kink or constraint."""

    #: Whether the term is linear on each of its faces.
    polyhedral: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def degree(self) -> Groups:
        """The number of products dual × slack in each group."""

    def masked(self, arguments: PyTree) -> PyTree:
        """The arguments, with something finite in place of those that are absent."""
        return arguments

    def passed_on(self, level: Groups) -> Groups:
        """The level as the rest of the function sees it: -inf if all of its branches are."""
        return level

    def rows(self, arguments: PyTree) -> Rows:
        """The linear functions of the arguments whose gradients Newton's equations need."""
        return arguments

    def to_rows(self, dual: Array) -> Rows:
        """The multipliers of the `rows`, for a change of dual that keeps its weight."""
        return dual

    @abc.abstractmethod
    def value(self, arguments: PyTree) -> Groups:
        """The kink itself."""

    @abc.abstractmethod
    def pairing(self, dual: Array, arguments: PyTree) -> Groups:
        """dual · arguments."""

    def minorant(self, dual: Array, arguments: PyTree) -> Groups:
        """The bound on `value` that any feasible dual gives."""
        return self.pairing(dual, arguments)

    @abc.abstractmethod
    def even_dual(self) -> Array:
        """The dual that prefers no branch. For a constraint it is zero."""

    def no_rows(self) -> Mask:
        """An active set that is empty."""
        return jnp.zeros(self.even_dual().shape, bool)

    def with_dual(self, variables: Variables, dual: Array) -> Variables:
        """The variables with another dual."""
        return variables._replace(dual=dual)

    @abc.abstractmethod
    def off_centre(self, variables: Variables, target: Groups) -> Array:
        """dual × slack − target, for each product."""

    @abc.abstractmethod
    def log_slack(self, slack: Array) -> Groups:
        """Σ log(slack), which is minus the barrier."""

    @abc.abstractmethod
    def start(self, arguments: PyTree, margin: Groups) -> tuple[Groups, Variables]:
        """A level about `margin` above the value, and variables that are about centred."""

    @abc.abstractmethod
    def scaling(self, arguments: PyTree, variables: Variables, inner: PyTree | None) -> Scaling:
        """Newton's equations here. `inner` is the arguments' compliance, from inner terms."""

    @abc.abstractmethod
    def rates(self, variables: Variables, change: Variables) -> tuple[Scalar, Scalar]:
        """For the slack and the dual, one over the step along `change` to the boundary."""

    @abc.abstractmethod
    def settle(self, arguments: PyTree, planned: Variables) -> tuple[Groups, Variables]:
        """The level and the slack, once the true arguments have replaced their linear model.

        The level keeps dual · slack as planned, and rises further to keep `KEPT` of each slack.
        """

    def normalised(self, dual: Array, growth: Groups | None) -> Array:
        """A dual that has been moved, divided by its new weight."""
        return dual if growth is None else dual / spread(1 + growth, dual)

    @abc.abstractmethod
    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        """Tapia's indicator: about 1 for an active row, and about −1 for any other."""

    @abc.abstractmethod
    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        """The face with these active rows, and the nearest dual on it."""

    def subgradient(self, arguments: PyTree) -> tuple[Array, Mask]:
        """A dual that is exact here, and its active rows."""
        raise NotImplementedError("A constraint has no subgradient.")
