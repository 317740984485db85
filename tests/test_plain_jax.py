"""A solve runs as plain JAX when the CPU rewrite is off, absent or broken."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import xla_metadata

import jaxcuts as jc
from jaxcuts._cpu import kernel
from jaxcuts._cpu.optional import SWITCH, has_kernels

pytestmark = pytest.mark.skipif(not has_kernels(), reason="this JAX cannot ask for kernels")

DATA = jnp.array([0.25, 1.0, 4.0])


def lowered():
    """A new function each time, so that nothing is cached."""

    def crossing(a):
        return jc.minimax(lambda x, a: jnp.stack([a * x**2, (x - 1) ** 2]), 0.0, a, throw=False).x

    return jax.jit(jax.vmap(crossing)).lower(DATA)


def asks_for_kernels(program):
    return "xla_cpu_small_call" in program.as_text()


def test_the_switch(monkeypatch):
    assert asks_for_kernels(lowered())
    monkeypatch.setenv(SWITCH, "0")
    assert not asks_for_kernels(lowered())


def test_a_rewrite_that_raises_half_way_is_dropped(monkeypatch):
    def broken(function):
        raise RuntimeError("no kernels today")

    monkeypatch.setattr(kernel, "as_one_kernel", broken)
    with pytest.warns(RuntimeWarning, match="no kernels today"):
        program = lowered()
    assert not asks_for_kernels(program)
    np.testing.assert_allclose(program.compile()(DATA), 1 / (1 + np.sqrt(DATA)), atol=1e-6)


def test_a_jax_without_the_hook(monkeypatch):
    monkeypatch.delattr(xla_metadata, "xla_metadata_call")
    assert not asks_for_kernels(lowered())


def test_a_jax_without_the_module():
    script = """
import sys, jax, jax.experimental
vars(jax.experimental).pop("xla_metadata", None)
sys.modules["jax.experimental.xla_metadata"] = None
import jaxcuts as jc
solve = jax.jit(lambda c: jc.minimax(lambda x, c: (x - c) ** 2, 0.0, c).x)
assert "xla_cpu_small_call" not in solve.lower(1.0).as_text()
"""
    root = os.path.dirname(os.path.dirname(jc.__file__))
    assert subprocess.run([sys.executable, "-c", script], cwd=root).returncode == 0
