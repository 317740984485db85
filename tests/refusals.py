"""The errors by which a derivative is refused."""

import contextlib

import jax
import pytest


@contextlib.contextmanager
def refused(message):
    """JAX's leak check replaces any error from a derivative rule with one of its own."""
    with jax.check_tracer_leaks(False), pytest.raises(ValueError, match=message):
        yield
