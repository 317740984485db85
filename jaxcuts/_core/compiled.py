"""The compilation boundary of an entry point."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from .._numerics.control import checking_leaks
from .loop import Options
from .throw import error_for, on_error

T = TypeVar("T")


def in_transform() -> bool:
    """Whether the caller is inside any of JAX's transforms."""
    here = get_opaque_trace_state()
    with eval_context():
        return here != get_opaque_trace_state()


def filter_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, which also passes JAX's check for leaked tracers."""
    cached = eqx.filter_jit(function)

    def call(*inputs: PyTree) -> T:
        if not (checking_leaks() and in_transform()):
            return cached(*inputs)
        # The cache's keys are the user's functions, which may close over traced values.
        (arrays, static), others = eqx.partition(inputs, eqx.is_array), []

        leaves, structure = jax.tree.flatten(arrays)

        def on_arrays(*leaves: PyTree) -> PyTree:
            given = eqx.combine(structure.unflatten(leaves), static)
            answer, other = eqx.partition(function(*given), eqx.is_array)
            others.append(other)
            return answer

        return eqx.combine(jax.jit(on_arrays)(*leaves), others[0])

    return call


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`filter_jit` for a function that returns a `Solution`, on any kind of mesh."""

    @functools.wraps(function)
    def in_full_precision(*inputs: PyTree) -> T:
        # A product's precision is fixed when it is traced, and the user's functions are traced
        # here. Some accelerators would multiply float32 matrices with half of the digits.
        with jax.default_matmul_precision("highest"):
            return function(*inputs)

    cached = filter_jit(in_full_precision)

    def on_any_mesh(*inputs: PyTree) -> T:
        arrays, static = eqx.partition(inputs, eqx.is_array)

        def on_arrays(arrays: PyTree) -> T:
            return cached(*eqx.combine(arrays, static))

        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return on_arrays(arrays)
        # Solvers do not state the sharding of each intermediate, so they leave it to the compiler.
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(
                on_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
            )
            return jax.jit(automatic)(arrays)

    def call(*inputs: PyTree) -> T:
        # An error that is raised here has a short traceback, which one from the host does not.
        raises = any(isinstance(each, Options) and each.throw for each in inputs)
        raises = raises and on_error() == "raise" and not in_transform()
        if raises:
            inputs = tuple(replace(a, throw=False) if isinstance(a, Options) else a for a in inputs)
        solution: Any = on_any_mesh(*inputs)
        if raises and (error := error_for(solution.result)) is not None:
            raise error
        return solution

    return call
