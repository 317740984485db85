import gc
import os

import jax
import pytest

if jax.__version_info__ < (0, 11):
    # These older code generators compile three times as fast. Later versions lack the flag.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes millions of objects, and the collector would walk the live ones again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(collector, name):
    """Refuse a test that `make test` would never run.

    This hook sees all of a function's cases, before a node id, `-k` or `-m` selects among them.
    """
    cases = yield
    if isinstance(cases, list) and cases and all(c.get_closest_marker("slow") for c in cases):
        raise collector.CollectError(
            f"Every case of {collector.nodeid}::{name} is marked slow, so `make test` would never "
            "run it. Leave its cheapest case unmarked."
        )
    return cases


@pytest.fixture(autouse=True)
def choose_the_optimiser(request):
    """XLA's optimiser changes the rounding, so tests of accuracy compile as users do.

    The others go without it: their time goes on compiling small programs.
    """
    as_users = request.path.name.startswith("test_accuracy_") or "float32" in request.node.name
    jax.config.update("jax_disable_most_optimizations", not as_users)


@pytest.fixture(autouse=True)
def keep_the_leak_check_quick():
    """It walks every object after each trace, but need not see those from before the test."""
    if jax.check_tracer_leaks.value:
        gc.unfreeze()
        gc.collect()
        gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def without_x64():
    """JAX's default, which a solve must leave as it is."""
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.enable_x64.value
    jax.config.update("jax_enable_x64", True)
