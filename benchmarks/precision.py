"""The time of a batch from float32 input with x64 off, over its time from float64 input.

python -m benchmarks.precision [--write]
"""

import argparse
import copy
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc
from problems.layers import LAYERS

from .timing import prepared, table, time_ratios, write_section

COUNT = 512


def held_out_slopes(weights):
    """The README's example."""
    rng = np.random.default_rng(0)
    A = jnp.asarray(rng.normal(size=(60, 30)))
    b = A[:, :3].sum(axis=1) + rng.normal(size=60)

    def lasso(w, weight):
        return 0.5 * jnp.mean((A[:40] @ w - b[:40]) ** 2) + weight * jnp.abs(w).sum()

    def held_out_loss(weight):
        return jnp.mean((A[40:] @ jc.minimise(lasso, jnp.zeros(30), weight).x - b[40:]) ** 2)

    return jax.vmap(jax.grad(held_out_loss))(weights)


def in_setting(x64, function, data):
    """A call of the compiled function, on the data in the widest dtype that the setting has."""
    with jax.enable_x64(x64):
        call = prepared(function, jax.tree.map(jnp.asarray, data))

    def under_setting():
        with jax.enable_x64(x64):
            return call()

    return under_setting


def answers(layer, data):
    # JAX remembers the dtype that it gave a NumPy array, even when x64 is switched.
    layer = copy.deepcopy(layer)
    return jax.vmap(lambda data: layer.solve(data).x)(data)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    cases = {
        name: (functools.partial(answers, layer), layer.sample(np.random.default_rng(0), COUNT))
        for name, layer in LAYERS.items()
    }
    cases["the README's gradients"] = held_out_slopes, np.linspace(0.05, 1, COUNT)
    ratios = []
    for name, case in cases.items():
        calls = (in_setting(x64, *case) for x64 in (False, True))
        ratios.append(f"{time_ratios(*calls, seconds=2.0)[1]:.2f}×")
        print(name, ratios[-1], flush=True)
    if arguments.write:
        write_section("benchmarks.md", "precision", table(list(cases), [ratios]))


if __name__ == "__main__":
    main()
