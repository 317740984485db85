import gc
import pathlib

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes millions of objects, and the collector would walk the live ones again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = pathlib.Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines()
    slow = tuple(line for line in lines if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(slow):
            item.add_marker(pytest.mark.slow)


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
