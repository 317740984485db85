"""Without its extras jaxcuts imports and solves, and a feature that needs one names it."""

import pathlib
import subprocess
import sys

SCRIPT = """
import sys

for name in ("matplotlib", "tqdm", "optimistix", "lineax", "scipy.optimize"):
    sys.modules[name] = None

import jax.numpy as jnp
import jaxcuts as jc

def pieces(x, args):
    return jnp.stack([x[0] ** 2, (x[0] - 2) ** 2])

sol = jc.minimax(pieces, [0.0], history=True)
assert sol.success
jc.compat.worst_group().init(jnp.zeros(2))
for feature in (
    lambda: jc.minimax(pieces, [0.0], progress=True),
    lambda: jc.plot.convergence(sol),
    lambda: jc.compat.Minimiser,
    lambda: jc.compat.fminimax(lambda x: x**2, [1.0]),
):
    try:
        feature()
    except ImportError as error:
        print(error)
"""


def test_a_missing_extra_is_named():
    root = pathlib.Path(__file__).parents[1]
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    extras = ["progress", "plot", "optimistix", "scipy"]
    for extra, message in zip(extras, run.stdout.splitlines(), strict=True):
        assert f"jaxcuts[{extra}]" in message
