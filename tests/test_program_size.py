"""What a GPU is given for a float32 batch. Each loop or branch in it is a wait for the host."""

import collections
import re

import jax
import numpy as np
import pytest

from problems.layers import LAYERS

from .marks import slow_except

#: The most operations, the most with the gradient, and the most loops and branches together.
LIMITS = {
    "lasso": (4150, 5450, 9),
    "svm": (3250, 4350, 7),
    "cvar": (4100, 5450, 8),
    "portfolio": (5750, 7500, 8),
    "qp": (3850, 5100, 10),
    "denoise": (4300, 6050, 27),
    "control": (5850, 8000, 43),
}
FREE = ("constant", "broadcast_in_dim", "reshape", "return")


def operations(function, data):
    """How often each one occurs, with every call inlined."""
    text = jax.jit(jax.vmap(function)).trace(data).lower(lowering_platforms=("cuda",)).as_text()
    bodies = dict(re.findall(r"func\.func \w+ @(\S+?)\((.*?)\n  }\n", text, re.DOTALL))

    def inlined(name):
        own = collections.Counter(re.findall(r'[ "]stablehlo\.(\w+)', bodies[name]))
        return sum(map(inlined, re.findall(r"[ .]call @(\S+?)\(", bodies[name])), own)

    return collections.Counter({k: n for k, n in inlined("main").items() if k not in FREE})


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older JAX takes more operations")
@pytest.mark.parametrize("name", slow_except(LIMITS, "svm", "control"))
def test_a_layer_stays_within_its_size(name):
    def solve(data):
        return LAYERS[name].solve(data, throw=False).x.sum()

    data = [part.astype("f") for part in LAYERS[name].sample(np.random.default_rng(0), 256)]
    with jax.enable_x64(False):
        plain, both = operations(solve, data), operations(jax.grad(solve), data)
    found = plain.total(), both.total(), plain["while"] + plain["case"]
    assert plain["while"] > 0 and np.all(np.array(found) <= LIMITS[name]), found
