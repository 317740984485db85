"""`vmap` over all devices, with bounded memory."""

import functools
import math
import numbers
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from .chunks import in_chunks
from .compiled import filter_jit, in_transform
from .foreign import readable
from .instance import reaches_host

#: By default a device takes this much input at a time, and at most `MOST_INSTANCES`.
CHUNK_BYTES = 2**26
MOST_INSTANCES = 4096


def batch(
    f: Callable[..., PyTree], *, mesh: Mesh | None = None, chunk: int | None = None
) -> Callable[..., PyTree]:
    """Map `f` over the leading axis of every array that it is given, as `jax.vmap` does.

    The result is compiled and differentiable, and takes a batch of any size. Called outside `jit`
    on one CPU device, it uses every core.

    Args:
        f: a function of one instance. It closes over whatever the instances share.
        mesh: the devices to spread the batch over, along all of its axes. All devices by default.
        chunk: how many instances a device works on at once, which bounds its working memory.
    """
    if chunk is not None and not (isinstance(chunk, numbers.Integral) and chunk > 0):
        raise ValueError(f"`chunk` must be a positive Python integer, but is {chunk!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but is {mesh!r}.")

    @functools.wraps(f)
    def mapped(*args: PyTree, **keywords: PyTree) -> PyTree:
        given = readable((args, keywords))
        one_cpu = mesh is None and jax.device_count() == 1 and jax.default_backend() == "cpu"
        if one_cpu and not in_transform() and (answer := _in_threads(f, chunk, given)):
            return answer[0]
        return _batch(f, mesh, chunk, given)

    return mapped


def _batch_size(arrays: PyTree) -> int:
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            "`batch` needs arrays with one leading axis of the same size, but their shapes are "
            f"{shapes}. Let the function close over data that the instances share."
        )
    return shapes[0][0]


def _resize(rows: Array, size: int) -> Array:
    """Rows are added by repeating the last, which is sure to be a valid instance."""
    extra = size - len(rows)
    if extra <= 0:
        return rows if extra == 0 else rows[:size]
    return jnp.concatenate([rows, jnp.broadcast_to(rows[-1:], (extra, *rows.shape[1:]))])


def _on_one_device(one: Callable[[PyTree], PyTree], chunk: int, arrays: PyTree) -> PyTree:
    size = _batch_size(arrays)
    if size <= chunk:
        return jax.vmap(one)(arrays)
    chunk = -(-size // -(-size // chunk))  # As many chunks, with the least overlap.

    def solve(start: Array) -> PyTree:
        part = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, start, chunk), arrays)
        return jax.vmap(one)(part)

    like = jax.eval_shape(one, jax.tree.map(lambda rows: rows[0], arrays))
    return in_chunks(solve, like, size, chunk)


@filter_jit
def _batch(f: Callable[..., PyTree], mesh: Mesh | None, chunk: int | None, given: Any) -> PyTree:
    arrays, constants = eqx.partition(given, eqx.is_array)
    size, others = _batch_size(arrays), []

    @jax.jit
    def one(instance: PyTree) -> PyTree:
        args, keywords = eqx.combine(instance, constants)
        answer, other = eqx.partition(f(*args, **keywords), eqx.is_array_like)
        others.append(other)
        return answer

    if any(jax.export.is_symbolic_dim(n) for a in jax.tree.leaves(arrays) for n in a.shape):
        # Chunks and shards need to know the size.
        return eqx.combine(jax.vmap(one)(arrays), others[0])
    if chunk is None:
        weight = sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in jax.tree.leaves(arrays))
        chunk = min(max(CHUNK_BYTES // max(weight, 1), 1), MOST_INSTANCES)
    local = functools.partial(_on_one_device, one, chunk)
    if mesh is None:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))
        mesh = next((found for found in meshes if not found.empty), None)  # pyright: ignore
    if mesh is None:
        mesh = Mesh(np.array(jax.devices()), ("batch",))
    if mesh.size == 1 or size == 0 or jax.sharding.get_abstract_mesh().manual_axes:
        return eqx.combine(local(arrays), others[0])

    spec = PartitionSpec(mesh.axis_names)
    if AxisType.Explicit in mesh.axis_types:
        if jax.typeof(jax.tree.leaves(arrays)[0]).sharding.spec[:1] not in ((), (None,)):
            arrays = jax.sharding.reshard(arrays, jax.NamedSharding(mesh, spec))
        elif isinstance(mesh, Mesh):
            # Only automatic axes let the compiler shard a batch that does not divide evenly.
            mesh = Mesh(mesh.devices, mesh.axis_names)
    arrays = jax.tree.map(lambda rows: _resize(rows, size + -size % mesh.size), arrays)
    # With the check on, a gradient inside `f` would be summed over the devices.
    spread = jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return eqx.combine(jax.tree.map(lambda rows: _resize(rows, size), spread(arrays)), others[0])


@eqx.filter_jit
def _part(f: Callable[..., PyTree], chunk: int | None, share: int, given: Any, start: Array) -> Any:
    """The answers for some of the batch, in a tuple. It is empty if they would call the host."""
    arrays, constants = eqx.partition(given, eqx.is_array)
    arrays = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, start, share), arrays)
    arguments = f, None, chunk, eqx.combine(arrays, constants)
    return (
        () if reaches_host(eqx.filter_make_jaxpr(_batch)(*arguments)[0]) else (_batch(*arguments),)
    )


@eqx.filter_jit
def _joined(parts: list[PyTree], size: int) -> PyTree:
    """The last part may overlap the one before it."""

    def joined(*rows: Any) -> Any:
        if not eqx.is_array(rows[0]):
            return rows[0]
        return jnp.concatenate([*rows[:-1], rows[-1][len(rows) * len(rows[0]) - size :]])

    return jax.tree.map(joined, *parts)


def _in_threads(f: Callable[..., PyTree], chunk: int | None, given: Any) -> tuple[PyTree, ...]:
    """Likewise all of the answers, from a thread for each core. One program would use one core."""
    size, cores = _batch_size(eqx.filter(given, eqx.is_array)), os.cpu_count() or 1
    if min(size, cores) < 2 or jax.config.jax_disable_jit:  # pyright: ignore
        return ()
    share = -(-size // cores)
    starts = [jnp.asarray(min(start, size - share)) for start in range(0, size, share)]
    arrays, static = eqx.partition((f, chunk, share, given), eqx.is_array)
    arguments = eqx.combine(jax.device_put(arrays), static)
    # Compiled here, it has this thread's settings.
    program = _part.lower(*arguments, starts[0]).compile()  # pyright: ignore
    with ThreadPoolExecutor(cores) as pool:
        parts = pool.map(lambda start: jax.block_until_ready(program(*arguments, start)), starts)
    return _joined(list(parts), size)
