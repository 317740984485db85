"""What the third derivative saves TranslationalCuts on the published problems, in float64.

Each entry is the Newton steps up to a certified answer, with the cuts in brackets.
"""

import argparse

import jax

import jaxcuts as jc
from jaxcuts._core.results import name_of
from problems.published import NONSMOOTH, published


def main():
    names = [name for name in NONSMOOTH if published(name).pieces is not None]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=names, choices=names)
    parser.add_argument("--newton", nargs="+", default=["plain", "halley"])
    parser.add_argument("--alpha", type=float, default=0.1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| problem | " + " | ".join(f'`"{newton}"`' for newton in options.newton) + " |")
    print("|---" * (len(options.newton) + 1) + "|")
    for name in options.problems:
        problem, cells = published(name), []
        for newton in options.newton:
            solver = jc.TranslationalCuts(alpha=options.alpha, newton=newton)
            sol = jc.minimax(problem.pieces, problem.x0, solver=solver, throw=False)
            ending = "" if sol.success else f", {name_of(sol.result)}"
            cells.append(f"{sol.stats.newton_steps} ({sol.stats.steps}){ending}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
