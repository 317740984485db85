"""Making the model of a problem: its terms, its structure, and what is constant."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.problem import Problem
from ..._core.report import Start, Vector
from ..._numerics.box import pinned
from ..._numerics.slopes import DiagonalSlopes
from ..._terms.bounds import Bounds
from ..._terms.equality import Equality
from ..._terms.inequality import Inequality
from ..._terms.kinds import term_for
from ..._terms.maximum import Maximum
from ..._terms.term import Groups, Term
from ..._trace.structure import reads
from .model import Levels, Model, Structure, kinks_of, outputs
from .sparsity import form_of


class Modelled(Start):
    """A start with the problem's model, which a first try and the full solve share."""

    model: Model = eqx.field(kw_only=True)


def model_of(problem: Problem, x: Vector, *, levelled: bool = False) -> Model:
    """The model near x. If `levelled`, even a single piece has a maximum."""
    kinks, terms, levels = kinks_of(problem.fn) + kinks_of(problem.inequality), [], []

    def level(k: int, arguments: PyTree) -> Groups:
        terms.append(term := term_for(kinks[k], arguments))
        levels.append(term.value(term.masked(arguments)))
        return term.passed_on(levels[k])

    def added(term: Term) -> int:
        terms.append(term)
        return len(terms) - 1

    (pieces, rows), lower, upper = outputs(problem, x, level), problem.lower, problem.upper
    model = Model(
        problem=problem,
        kinks=len(kinks),
        top=None if len(pieces) == 1 and not levelled else added(Maximum.of(pieces[:, None])),
        inequality=None if rows is None else added(Inequality.of(rows)),
        equality=None if problem.equality is None else added(Equality.of(problem.equality(x))),
        bounds=None if lower is None and upper is None else added(Bounds.of(x, lower, upper)),
        terms=tuple(terms),
        free=None if lower is None or upper is None else ~pinned(x, lower, upper),
        structure=Structure((), (), True, False, False),
        slopes=(None,) * len(terms),
        hessian=None,
        sparse=form_of(problem, x).sparse,
    )
    return _with_constants(model, x, tuple(levels))


def _structure(model: Model, x: Vector, levels: Levels) -> Structure:
    duals = [term.start(at, term.degree)[1].dual for term, at in _with_arguments(model, x, levels)]

    def anywhere(flags: PyTree) -> bool:
        return any(jax.tree.leaves(flags))

    def rates(at: tuple[Vector, Levels]) -> PyTree:
        gradient = jax.grad(lambda *at: model.total(model.direct(*at), duals), (0, 1))
        (_, weights), bends = jax.jvp(gradient, at, (x, levels))
        return jax.jvp(model.direct, at, (x, levels))[1], weights, bends

    nested = (False,) * len(model.terms)
    if model.lifted:
        nested = tuple(map(anywhere, reads(lambda t: model.direct(x, t).arguments, levels)))
    swept, weights, bends = reads(rates, (x, levels))
    straight = tuple(not anywhere(flags) for flags in swept.arguments)
    # A level within a curved argument has a weight that moves, even if `total` cannot see it.
    curved = anywhere(weights) or any(n and not s for n, s in zip(nested, straight, strict=True))
    quadratic = all(straight) and not curved and not anywhere(bends)
    return Structure(nested, straight, curved, quadratic and not swept.pieces, quadratic)


def _with_arguments(model: Model, x: Vector, levels: Levels) -> list[tuple[Term, PyTree]]:
    return list(zip(model.terms, model.direct(x, levels).arguments, strict=True))


def _with_constants(model: Model, x: Vector, levels: Levels) -> Model:
    """The model with its structure, and with the derivatives that this shows to be constant."""
    structure = _structure(model, x, levels)
    places = [k for k in range(len(model.terms)) if structure.straight[k] > structure.nested[k]]

    def constant(x: Vector) -> tuple[dict[int, Array], Vector | None]:
        rows, slope = model.rows(model.direct(x, levels)), None
        if structure.quadratic and not structure.affine:
            slope = jax.grad(lambda x: model.direct(x, levels).pieces[0])(x)
        return {k: rows[k] for k in places if k != model.bounds}, slope

    found, hessian = model.jacobian(constant, x)
    if model.bounds is not None:
        found[model.bounds] = DiagonalSlopes(jnp.ones_like(x))
    slopes = tuple(found.get(k) for k in range(len(model.terms)))
    return replace(model, structure=structure, slopes=slopes, hessian=hessian)
