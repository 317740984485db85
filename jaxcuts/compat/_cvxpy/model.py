"""A CVXPY problem as an objective, rows and bounds, with every atom kept inside its domain.

The solver stays strictly within bounds, but may violate other constraints on its way. So an atom
with a domain reads a variable that has a bound, which a constraint ties to the atom's operand.
"""

from fractions import Fraction
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.utilities.solver_context import SolverInfo
from jaxtyping import Array

from .atoms import ATOMS, SELECTIONS, WRAPS, name_of, selected, weighted_places
from .matrices import asymmetric, symmetric
from .terms import Constant, Term, evaluate
from .unknowns import ZERO, Unknown, sparse_places, symmetric_places

_REFUSED_ATTRIBUTES = "boolean complex hermitian imag integer".split()
_POSITIVE_DOMAIN = set("GeoMean GeoMeanApprox entr kl_div log rel_entr xexp".split())
_DEFINITE_DOMAIN = {"log_det", "quantum_rel_entr", "tr_inv", "von_neumann_entr"}
#: These rise with an operand where it is positive, and fall with it where it is negative.
_EVEN = set("Pnorm PnormApprox Power PowerApprox abs huber norm1 norm_inf quad_over_lin".split())
_PRODUCTS = set("DivExpression MulExpression conv convolve kron multiply".split())
#: These hold a problem of their own, which only CVXPY can put in terms of cones.
_NESTED = {"SuppFuncAtom", "perspective"}
_CONES = frozenset({cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D, cp.PowConeND})
#: Mirrored entries may differ by these shares, from rounding in float32 and in float64.
_SINGLE, _DOUBLE = 1e-6, 1e-12


def refuse(what: str) -> ValueError:
    """The error for something that has no translation."""
    return ValueError(f"`from_cvxpy` does not support {what}.")


def known(expression: Any) -> np.ndarray | None:
    """The value of an expression that has no variable and no parameter."""
    if expression.variables() or expression.parameters():
        return None
    value = expression.value
    value = value.toarray() if scipy.sparse.issparse(value) else value
    return np.reshape(value, expression.shape)


def _with_sign(weight: Array, sign: int) -> Array:
    """A weight whose sign shows in the trace. It is NaN if it breaks its promise."""
    return sign * jnp.abs(jnp.where(sign * weight >= 0, sign * weight, jnp.nan))


def _is_even(power: Any) -> bool:
    """Whether CVXPY solves this power as one of |x|. It keeps x >= 0 in any other."""
    if name_of(power) == "Power":
        return power.p_used > 1 and power.p_used % 2 == 0
    # Its tower of second-order cones reads x itself only to fill up to a power of two.
    return power.p_used > 1 and Fraction(power.p_used).numerator.bit_count() == 1


def _sparse_product(matrix: Any, right: Term) -> Term:
    entries = scipy.sparse.coo_array(matrix)
    rows, columns = entries.coords

    def product(values: Array, right: Array) -> Array:
        terms = values.reshape(-1, *[1] * (right.ndim - 1)) * right[columns]
        return jnp.zeros((matrix.shape[0], *right.shape[1:]), right.dtype).at[rows].add(terms)

    return Term(product, Constant(entries.data), right)


class Model:
    """Translates expressions, and collects the unknowns and the rows that they need.

    Attributes:
        parameters: the leaf of each parameter, by its id.
        unknowns: one for each variable, by its id. Some are of our own making.
        inequalities: terms that must be at most zero.
        equalities: terms that must be zero.
        mirrored: expressions of parameters alone whose values must be symmetric.
    """

    def __init__(self, parameters: list[Any]) -> None:
        self._given = parameters
        self.parameters = {parameter.id: Term() for parameter in parameters}
        self.unknowns: dict[int, Unknown] = {}
        self.inequalities: list[Term] = []
        self.equalities: list[Term] = []
        self.mirrored: list[Any] = []
        #: Constraints of CVXPY that are yet to be translated.
        self.pending: list[Any] = []
        # Each holds its expression, so that no other can take its id.
        self._terms: dict[int, tuple[Any, Term]] = {}
        self._bounded: dict[int, tuple[Any, Term]] = {}

    def term(self, expression: Any) -> Term:
        """The term of an expression. Where that is convex, the term may be above it."""
        if id(expression) not in self._terms:
            self._terms[id(expression)] = expression, self._translate(expression)
        return self._terms[id(expression)][1]

    def semidefinite(self, matrix: Term) -> None:
        """Require that of the symmetric part of a matrix."""
        self.inequalities.append(Term(lambda x: -jnp.linalg.eigvalsh(x)[..., 0], matrix))

    def positive(self, expression: Any) -> Term:
        """A term for the expression that bounds keep nonnegative."""
        if not expression.variables():
            return self.term(expression)
        unknown, places = self._entries(expression)
        if unknown is not None and not np.any(places == ZERO):
            unknown.positive[places] = True
            return self.term(expression)
        if id(expression) not in self._bounded:
            self._bounded[id(expression)] = expression, self._stand_in(expression, nonneg=True)
        return self._bounded[id(expression)][1]

    def _stand_in(self, expression: Any, **attributes: Any) -> Term:
        """A new variable, which by the DCP rules is tight wherever that matters."""
        variable = cp.Variable(expression.shape, **attributes)
        if expression.is_affine():
            self.pending.append(variable == expression)
        else:
            convex = expression.is_convex()
            self.pending.append(variable >= expression if convex else variable <= expression)
        return self.term(variable)

    def _entries(self, expression: Any) -> tuple[Unknown | None, np.ndarray]:
        """The unknown and its places, if the expression only picks entries of a variable."""
        if isinstance(expression, cp.Variable):
            unknown = self._unknown(expression)
            return unknown, unknown.places
        name = name_of(expression)
        if name not in (*SELECTIONS, *WRAPS):
            return None, np.array(ZERO)
        unknown, places = self._entries(expression.args[0])
        return unknown, places if unknown is None else selected(expression, places)

    def _definite(self, expression: Any) -> Term:
        """A term for the symmetric part of the expression that is positive definite at first."""
        if not expression.variables():
            return Term(symmetric, self.term(expression))
        variable = expression
        plain = isinstance(variable, cp.Variable) and not self._unknown(variable).limits[1]
        if not (plain and (variable.attributes["symmetric"] or variable.attributes["PSD"])):
            variable = cp.Variable(expression.shape, symmetric=True)
            upper = np.triu_indices(expression.shape[0])
            gap = self.term(variable - expression)
            self.equalities.append(Term(lambda gap: symmetric(gap)[upper], gap))
        self._unknown(variable).definite = 1
        return self.term(variable)

    def _unknown(self, variable: Any) -> Unknown:
        if variable.id in self.unknowns:
            return self.unknowns[variable.id]
        attributes, shape, places = variable.attributes, variable.shape, None
        for name in _REFUSED_ATTRIBUTES:
            # An attribute may be a list of the entries that it holds for.
            if attributes[name] is not False and np.size(attributes[name]):
                raise refuse(f"the {name} variable `{variable.name()}`")
        if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
            places = symmetric_places(shape)
        elif attributes["diag"]:
            places = sparse_places(shape, np.diag_indices(shape[0]))
        elif attributes["sparsity"] is not False:
            places = sparse_places(shape, variable.sparse_idx)
        unknown = self.unknowns[variable.id] = Unknown(shape, places)
        for side, signs in enumerate((("nonneg", "pos"), ("neg", "nonpos"))):
            if any(attributes[sign] for sign in signs):
                unknown.limits[side].append(Constant(0))
            if variable.bounds is not None and (bound := variable.bounds[side]) is not None:
                unknown.limits[side].append(self.term(cp.Expression.cast_to_const(bound)))
        for name, sign in (("PSD", 1), ("NSD", -1)):
            if attributes[name]:
                self.semidefinite(Term(lambda x, sign=sign: sign * x, unknown.array))
                unknown.definite = 0 if any(unknown.limits) else sign
        return unknown

    def _translate(self, expression: Any) -> Term:
        name, shape = name_of(expression), expression.shape
        if isinstance(expression, cp.Variable):
            return self._unknown(expression).array
        if expression.is_complex():
            raise refuse(f"the complex expression `{expression}`")
        if isinstance(expression, cp.Parameter):
            if expression.id not in self.parameters:
                raise ValueError(f"`parameters` lacks the problem's `{expression.name()}`.")
            return self.parameters[expression.id]
        if (value := known(expression)) is not None:
            return Constant(value)
        if name in _NESTED:
            return self._in_cones(expression)
        if name == "HuberPerspectiveAtom":
            return self._scaled_huber(expression)
        if name not in ATOMS:
            raise refuse(f"the atom `{name}`")
        if name == "MatrixFrac" or name.startswith("lambda_"):
            self._require_symmetry(expression.args[-1])
        if name.startswith("GeoMean") and len(expression.w) == 1:
            # The mean of one entry is that entry, whatever its sign.
            places = weighted_places(expression).reshape(shape)
            return Term(lambda x: x.ravel()[places], self.term(expression.args[0]))
        if name in ("MatrixFrac", "quad_over_lin") and expression.args[1].variables():
            return self._fraction(expression)
        if name == "log1p" and expression.variables():
            return self.term(cp.log(1 + expression.args[0]))
        if name == "MulExpression" and (product := self._by_sparse(*expression.args)) is not None:
            return product
        operands = self._operands(name, expression)
        return Term(lambda *values: ATOMS[name](expression, *values).reshape(shape), *operands)

    def _by_sparse(self, left: Any, right: Any) -> Term | None:
        """The product, if a sparse matrix multiplies a vector or a matrix."""
        if isinstance(left, cp.Constant) and scipy.sparse.issparse(left.value):
            if left.ndim == 2 and right.ndim in (1, 2) and not left.is_complex():
                return _sparse_product(left.value, self.term(right))
        return None

    def _operands(self, name: str, atom: Any) -> list[Term]:
        first, *others = atom.args
        if (
            name.startswith("GeoMean")
            and (places := weighted_places(atom).ravel()).size < first.size
        ):
            # An entry that has no weight may be negative.
            kept = self.positive(cp.vec(first, order="C")[places])
            return [Term(lambda kept: jnp.ones(first.size, kept.dtype).at[places].set(kept), kept)]
        if name in _POSITIVE_DOMAIN:
            return [self.positive(operand) for operand in atom.args]
        if name in _DEFINITE_DOMAIN:
            return [self._definite(operand) for operand in atom.args]
        if name in _PRODUCTS and not atom.is_affine():
            return [self._weight(operand) for operand in atom.args]
        if name.startswith("Pnorm") and atom.p != 2:
            return [self.positive(cp.abs(first) if atom.p > 1 else first)]
        if name.startswith("Power"):
            exponent = atom.p_used
            if exponent is None and first.variables():
                raise refuse("a parameter as the exponent of a variable")
            if not first.variables() or exponent in (0, 1):
                return [self.term(first), self.term(atom.p)]
            if not _is_even(atom):
                return [self.positive(first), self.term(atom.p)]
            if atom.p_used % 2:
                size = cp.abs(first) if first.is_affine() else first
                return [self.positive(size), self.term(atom.p)]
            others = [atom.p]
        if name in _EVEN and not first.is_affine():
            # The trace does not show the signs that variables and parameters were declared with.
            clamp = jnp.maximum if first.is_convex() else jnp.minimum
            leading = Term(lambda x: clamp(x, 0), self.term(first))
        elif name == "QuadForm" and not first.is_affine():
            leading = self._stand_in(first, **{"nonneg" if first.is_convex() else "nonpos": True})
        else:
            leading = self.term(first)
        return [leading, *map(self.term, [atom.M] if name == "huber" else others)]

    def _weight(self, factor: Any) -> Term:
        """A factor of a product that is not affine."""
        if factor.variables() or not factor.parameters():
            return self.term(factor)
        sign = 1 if factor.is_nonneg() else -1
        return Term(lambda weight: _with_sign(weight, sign), self.term(factor))

    def _fraction(self, atom: Any) -> Term:
        """x' inv(y) x as a cone, which also holds where y is singular."""
        x, y = atom.args
        if name_of(atom) == "MatrixFrac":
            x = cp.reshape(x, (y.shape[0], -1), order="C")
            bound = cp.Variable((x.shape[1],) * 2, symmetric=True)
            self.semidefinite(self.term(cp.bmat([[y, x], [x.T, bound]])))
            return self.term(cp.trace(bound))
        bound = cp.Variable(atom.shape)
        if not y.is_affine():
            y, concave = cp.Variable(), y
            self.pending.append(y <= concave)
        squares = self.term(cp.quad_over_lin(x, 1, atom.axis, atom.keepdims))

        def cone(squares: Array, y: Array, bound: Array) -> Array:
            return jnp.sqrt(4 * squares + (y.reshape(()) - bound) ** 2) - y.reshape(()) - bound

        self.inequalities.append(Term(cone, squares, self.term(y), self.term(bound)))
        return self.term(bound)

    def _scaled_huber(self, atom: Any) -> Term:
        """t huber(x / t) is the least over y of y² / t + 2 M |x − y|."""
        (x, scale), inner = atom.args, cp.Variable(atom.shape)
        squares = cp.quad_over_lin(cp.reshape(inner, (atom.size, 1), order="C"), scale, axis=1)
        return self.term(
            cp.reshape(squares, atom.shape, order="C") + 2 * atom.M * cp.abs(x - inner)
        )

    def _in_cones(self, atom: Any) -> Term:
        inner = atom.f if name_of(atom) == "perspective" else atom
        if inner is not atom and inner.parameters():
            raise refuse("parameters within `perspective`")
        sign = 1 if atom.is_convex() else -1
        # With no layout for a triangle in the context, a semidefinite cone stays a matrix.
        context = SolverInfo(supported_constraints=_CONES)
        conic, _ = Dcp2Cone(solver_context=context).apply(cp.Problem(cp.Minimize(sign * atom)))
        self.pending += conic.constraints
        return self.term(cp.reshape(sign * conic.objective.expr, atom.shape, order="C"))

    def _require_symmetry(self, expression: Any) -> None:
        """Equalities for the entries that are not symmetric at random values of the leaves.

        The constant and each variable's part are judged apart, so that none hides another.
        """
        if expression.is_symmetric():
            return
        if expression.parameters() and not expression.variables():
            self.mirrored.append(expression)
            return
        matrix, random = self.term(expression), np.random.default_rng(0)
        leaves = {u.vector: np.zeros(u.positive.size) for u in self.unknowns.values()}
        for parameter in self._given:
            value = random.uniform(1, 2, parameter.shape)
            mirrored = parameter.ndim > 1 and parameter.is_symmetric()
            leaves[self.parameters[parameter.id]] = value + value.mT if mirrored else value

        def at(changes: dict[Term, Array]) -> Array:
            arrays = {leaf: jnp.asarray(value) for leaf, value in (leaves | changes).items()}
            return evaluate([matrix], arrays, np.float64)[0]

        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            unequal = asymmetric(np.asarray(at({})), _SINGLE, _SINGLE)
            for leaf in (self._unknown(variable).vector for variable in expression.variables()):
                along = random.uniform(1, 2, leaves[leaf].size)
                _, slope = jax.jvp(lambda x, leaf=leaf: at({leaf: x}), [leaves[leaf]], [along])
                unequal |= asymmetric(np.asarray(slope), _SINGLE, _DOUBLE)
        rows = np.nonzero(np.triu(unequal, 1))
        if rows[0].size:
            self.equalities.append(Term(lambda x: (x - x.mT)[rows], matrix))
