"""Other solvers on the seven layers, with model building untimed. This module leaves JAX alone."""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .timing import device, least_times


class Form(NamedTuple):
    """min ½zᵀPz + q·z with A z = b, G z <= h, bounds, and -cone @ z in a second-order cone.

    The layer's x is `read @ z`.
    """

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cone: np.ndarray
    read: np.ndarray

    @classmethod
    def of(cls, q, size, **given):
        none, free = np.zeros((0, len(q))), np.full(len(q), np.inf)
        blank = {"A": none, "b": q[:0], "G": none, "h": q[:0], "cone": none}
        blank |= {"P": np.zeros((len(q), len(q))), "read": np.eye(size, len(q))}
        return cls(q=q, **blank | {"lower": -free, "upper": free} | given)

    def inequalities(self):
        """G and h with the bounds as rows."""
        unit, low, high = np.eye(len(self.q)), np.isfinite(self.lower), np.isfinite(self.upper)
        return np.r_[self.G, -unit[low], unit[high]], np.r_[
            self.h, -self.lower[low], self.upper[high]
        ]

    def conic(self):
        """The rows and limits of the zero cone, the orthant and the second-order cone."""
        rows, limits = self.inequalities()
        sizes = len(self.b), len(limits), len(self.cone)
        return np.r_[self.A, rows, self.cone], np.r_[self.b, limits, np.zeros(sizes[2])], sizes


def _floor(free, count):
    return np.repeat([-np.inf, 0], [free, count])


def _lasso(matrix, target):
    split = np.c_[np.eye(30), -np.eye(30)]
    both = matrix @ split
    return Form.of(5 - target @ both, 30, P=both.T @ both, lower=np.zeros(60), read=split)


def _svm(features, labels):
    rows = np.c_[-labels[:, None] * features, -labels, -np.eye(100)]
    square, cost = np.diag(np.repeat([0.1, 0], [20, 101])), np.repeat([0, 0.01], [21, 100])
    return Form.of(cost, 21, P=square, G=rows, h=-np.ones(100), lower=_floor(21, 100))


def _cvar(returns):
    cost, rows = np.repeat([0, 1, 0.05], [20, 1, 200]), np.c_[-returns, -np.ones(200), -np.eye(200)]
    budget, lower = np.repeat([[1.0, 0]], [20, 201], 1), np.r_[np.zeros(20), _floor(1, 200)]
    return Form.of(cost, 21, A=budget, b=np.ones(1), G=rows, h=np.zeros(200), lower=lower)


def _portfolio(root, returns, before):
    unit, blank = np.eye(20), np.zeros((20, 1))
    return Form.of(
        np.r_[-returns, np.full(20, 0.02), 1],
        20,
        A=np.repeat([[1.0, 0]], [20, 21], 1),
        b=np.ones(1),
        G=np.block([[unit, -unit, blank], [-unit, -unit, blank]]),
        h=np.r_[before, -before],
        lower=np.repeat([0, -np.inf], [20, 21]),
        cone=-np.r_[np.eye(41)[-1:], np.c_[root, np.zeros((20, 21))]],
    )


def _denoise(signal):
    steps = np.c_[np.diff(np.eye(200), axis=0), -np.eye(199), np.eye(199)]
    square, cost = np.diag(np.repeat([1.0, 0], [200, 398])), np.r_[-signal, np.ones(398)]
    return Form.of(cost, 200, P=square, A=steps, b=np.zeros(199), lower=_floor(200, 398))


def _control(free, forced, first):
    # Stage by stage, as the multistage solver wants it.
    own, before = np.c_[-forced, np.eye(8)], np.c_[0 * forced, -free]
    rows = np.kron(np.eye(20), own) + np.kron(np.eye(20, k=-1), before)
    is_state = np.tile(np.arange(11) >= 3, 20)
    limits, unit = np.where(is_state, 6, 0.5), np.eye(220)
    return Form.of(
        np.zeros(220),
        220,
        P=np.diag(np.where(is_state, 2, 0.2)),
        A=rows,
        b=np.r_[free @ first, np.zeros(152)],
        lower=-limits,
        upper=limits,
        read=np.r_[unit[is_state], unit[~is_state]],
    )


FORMS = {
    "lasso": _lasso,
    "svm": _svm,
    "cvar": _cvar,
    "portfolio": _portfolio,
    "qp": lambda square, cost, rows, limits: Form.of(cost, 30, P=square, G=rows, h=limits),
    "denoise": _denoise,
    "control": _control,
}


def _piqp(form, kind):
    import piqp

    solver = piqp.DenseSolver() if kind == "dense" else piqp.SparseSolver()
    if kind == "multistage":
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    stored = np.asfortranarray if kind == "dense" else sparse.csc_matrix
    square, equal, rows = map(stored, (form.P, form.A, form.G))
    solver.setup(square, form.q, equal, form.b, rows, None, form.h, form.lower, form.upper)
    return lambda: (solver.solve(), solver.result.x)[1]


def _daqp(form, _):
    import daqp

    bounded = np.isfinite(form.lower).any()
    low, high = (form.lower, form.upper) if bounded else (form.q[:0], form.q[:0])
    low = np.maximum(np.r_[low, np.full(len(form.h), -np.inf), form.b], -1e30)
    high = np.minimum(np.r_[high, form.h, form.b], 1e30)
    sense = np.repeat(np.intc([0, 5]), [len(low) - len(form.b), len(form.b)])
    singular = np.linalg.eigvalsh(form.P)[0] < 1e-9
    rows, options = np.r_[form.G, form.A], {"eps_prox": 1e-3} if singular else {}
    return lambda: daqp.solve(form.P, form.q, rows, high, low, sense, **options)[0]


def _clarabel(form, _):
    import clarabel

    rows, limits, sizes = form.conic()
    kinds = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
    cones = [kind(size) for kind, size in zip(kinds, sizes, strict=True) if size]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    square, rows = sparse.csc_matrix(np.triu(form.P)), sparse.csc_matrix(rows)
    solver = clarabel.DefaultSolver(square, form.q, rows, limits, cones, settings)
    return lambda: solver.solve().x


SERIAL = {
    "PIQP sparse": (_piqp, "sparse"),
    "PIQP dense": (_piqp, "dense"),
    "PIQP multistage": (_piqp, "multistage"),
    "DAQP": (_daqp, None),
    "Clarabel": (_clarabel, None),
}
DENSE = ("PIQP dense", "DAQP")


def serial(peer, forms):
    """Each instance's x, and the least seconds of three runs on one core."""
    (prepare, kind), times = SERIAL[peer], []
    for _ in range(3):
        calls = [prepare(form, kind) for form in forms]
        began = time.perf_counter()
        answers = [call() for call in calls]
        times.append(time.perf_counter() - began)
    return np.array([form.read @ z for form, z in zip(forms, answers, strict=True)]), min(times)


def cupiqp(forms):
    """cuPIQP's dense batch solver, on a GPU."""
    import cupiqp
    import warp

    names = {"P": "P", "c": "q", "A": "A", "b": "b", "G": "G", "h_u": "h"}
    names |= {"x_l": "lower", "x_u": "upper"}
    arrays = {key: np.array([getattr(form, name) for form in forms]) for key, name in names.items()}
    solver = cupiqp.DenseSolver()
    solver.setup(**{k: warp.from_numpy(a, dtype=warp.float64) for k, a in arrays.items() if a.size})
    ((x, seconds),) = least_times(lambda: (solver.solve(), solver.result.x.numpy())[1], seconds=0.5)
    return x @ forms[0].read.T, seconds


def moreau(forms, method, gradient, factors):
    """Moreau's batch solver, which uses every core. With `gradient`, its backward pass too."""
    import moreau

    rows, limits, sizes = zip(*(form.conic() for form in forms), strict=True)
    square, pattern = sparse.csr_matrix(forms[0].P), sparse.csr_matrix(rows[0])
    zero, nonnegative, cone = sizes[0]
    cones = moreau.Cones(
        num_zero_cones=zero, num_nonneg_cones=nonnegative, so_cone_dims=[cone] * (cone > 0)
    )
    settings = moreau.Settings(
        solver=method, device=device(), batch_size=len(forms), enable_grad=bool(gradient)
    )
    if method == "ipm":
        settings.ipm_settings = moreau.IPMSettings(direct_solve_method=factors)
    indices = square.indptr, square.indices, pattern.indptr, pattern.indices
    solver = moreau.CompiledSolver(*pattern.shape[::-1], *indices, cones, settings)
    costs, limits = np.array([form.q for form in forms]), np.array(limits)
    solver.setup(
        np.array([f.P[forms[0].P != 0] for f in forms]), np.array([r[rows[0] != 0] for r in rows])
    )

    def solve():
        answer = solver.solve(costs, limits)
        if gradient:
            solver.backward(np.ones_like(costs))
        return answer

    ((answer, seconds),) = least_times(solve, seconds=0.5)
    return np.asarray(answer.x) @ forms[0].read.T, seconds
