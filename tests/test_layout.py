"""The shape of the source tree."""

import ast
import pathlib
import subprocess
import sys

import pytest

PACKAGE = pathlib.Path(__file__).resolve().parents[1] / "jaxcuts"
LAYERS = [
    "_problems",
    "_solvers",
    "_core",
    "_terms",
    "_cpu",
    "_trace",
    "_linalg",
    "_numerics",
    "cones",
]


def imports(path):
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = base + tuple(node.module.split(".") if node.module else ())
            yield from ((*module, alias.name) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_down_the_layers(layer):
    files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for path in files:
        for module in imports(path):
            assert module[:2] != ("jax", "_src"), path
            if module[0] == "jaxcuts":
                assert module[1:2] and module[1] in LAYERS[LAYERS.index(layer) :], (path, module)


def test_importing_changes_no_setting():
    script = "import jax; old = dict(jax.config.values); import jaxcuts; "
    script += "assert old.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent).returncode == 0
