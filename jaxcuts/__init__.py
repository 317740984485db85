"""Certified nonsmooth convex and min-max optimisation for JAX."""

import importlib
from types import ModuleType

from . import cones
from ._core.batch import batch
from ._core.problem import Problem
from ._core.report import Duals, Report, Start
from ._core.results import RESULTS
from ._core.solution import History, Multipliers, Solution, Stats
from ._core.solver import AbstractSolver
from ._problems.black_box import Sum, oracle
from ._problems.conic import conic
from ._problems.decompose import decompose
from ._problems.equilibrium import equilibrium
from ._problems.explain import explain
from ._problems.find_point import find_point
from ._problems.minimax import minimax
from ._problems.minimise import minimise, minimize
from ._problems.qp import qp
from ._problems.warm_start import WarmStart
from ._solvers.gravity.solver import CentreOfGravity
from ._solvers.homogeneous.solver import HomogeneousACCPM
from ._solvers.interior import PrimalDualCuts
from ._solvers.proximal.solver import ProximalACCPM
from ._solvers.radial.smoothed import SmoothedRadial
from ._solvers.radial.subgradient import RadialSubgradient
from ._solvers.supergradient.solver import ScaledSupergradient
from ._solvers.translational import CutDiagnostics, TranslationalCuts

__version__ = "0.1.0"

__all__ = [
    "RESULTS",
    "AbstractSolver",
    "CentreOfGravity",
    "CutDiagnostics",
    "Duals",
    "History",
    "HomogeneousACCPM",
    "Multipliers",
    "PrimalDualCuts",
    "Problem",
    "ProximalACCPM",
    "RadialSubgradient",
    "Report",
    "ScaledSupergradient",
    "SmoothedRadial",
    "Solution",
    "Start",
    "Stats",
    "Sum",
    "TranslationalCuts",
    "WarmStart",
    "batch",
    "cones",
    "conic",
    "decompose",
    "equilibrium",
    "explain",
    "find_point",
    "minimax",
    "minimise",
    "minimize",
    "oracle",
    "qp",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("compat", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
