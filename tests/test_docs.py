"""Every Python block of the README and of the manual runs, a page's blocks in one namespace."""

import pathlib
import re
import sys
import textwrap
import types

import jax
import matplotlib.pyplot as plt
import pytest

import jaxcuts as jc

from .marks import slow

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each block's code, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


PAGES = [page for page in [*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")] if blocks(page)]
#: The pages left to `make test-all`. A new page runs in `make test`.
SLOW = {
    ROOT / "docs" / "cvxpy.md",
    ROOT / "docs" / "index.md",
    ROOT / "docs" / "interop.md",
    ROOT / "docs" / "methods/homogeneous-accpm.md",
    ROOT / "docs" / "methods/radial-subgradient.md",
    ROOT / "docs" / "nonconvex.md",
    ROOT / "docs" / "problems/conic.md",
    ROOT / "docs" / "problems/decompose.md",
    ROOT / "docs" / "problems/equilibrium.md",
    ROOT / "docs" / "problems/minimise.md",
    ROOT / "docs" / "problems/qp.md",
    ROOT / "docs" / "sparsity.md",
}


@pytest.fixture
def as_a_user_has_it():
    """JAX's own defaults, in place of the suite's, and a page may change them."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_rank_promotion": "allow",
        "jax_numpy_dtype_promotion": "standard",
    }
    before = {name: jax.config.values[name] for name in defaults}
    plt.switch_backend("agg")
    for name, value in defaults.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [slow(page) if page in SLOW else page for page in sorted(PAGES)],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_a_page_runs(page, as_a_user_has_it, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for code in blocks(page):
        # Optimistix fails the leak check with its own solvers too.
        with jax.check_tracer_leaks(jax.check_tracer_leaks.value and "optx." not in code):
            exec(compile(code, str(page), "exec"), vars(module))


def test_the_example_solver_is_short_and_uses_only_public_names():
    solver = blocks(ROOT / "docs" / "adding-a-solver.md")[0].strip()
    assert "class Ellipsoid" in solver
    assert len(solver.splitlines()) < 60
    assert set(re.findall(r"\bjc\.(\w+)", solver)) <= set(jc.__all__)
    assert "from jaxcuts" not in solver


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: jaxcuts\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert set(jc.__all__) - {"minimize"} <= set(listed)
