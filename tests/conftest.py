import gc
import os

# The suite's time goes on compiling small programs, which the optimiser does little for.
os.environ["XLA_FLAGS"] = " ".join(
    ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
)

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing makes millions of objects, and the collector would walk the live ones again and again.
gc.set_threshold(100_000, 20, 100)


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
