"""Other solvers on the four workloads, each in its best formulation, with model building untimed.

The variables are x and a level t. Each function returns the x of every instance and the seconds
that solving took. This module leaves JAX alone, so that worker processes start quickly.
"""

import functools
import time

import numpy as np
from scipy import optimize, sparse, special

from .timing import device, least_times


def conic_form(name, data):
    """An instance as: min ½zᵀPz + q·z with b - Az in cones of the sizes given last."""
    if name == "chebyshev":
        return conic_form("planes", [np.r_[part, -part] for part in data])
    if name == "planes":
        rows, limits, curvature, cones = np.c_[data[0], -np.ones(len(data[1]))], data[1], 0.0, []
    elif name == "ball":
        rows, limits = np.c_[-2 * data, -np.ones(len(data))], -np.sum(data**2, axis=1)
        curvature, cones = 2.0, []
    else:
        # ½‖Lᵀx‖² <= u holds when ‖(Lᵀx, u - ½)‖ <= u + ½, where u = t - c·x.
        blocks, size = [], data[1].shape[1]
        for matrix, slope in zip(*data, strict=True):
            root = np.linalg.cholesky(matrix + 1e-14 * np.eye(size))
            blocks += [np.tile(np.append(slope, -1), (2, 1)), np.c_[-root.T, np.zeros(size)]]
        rows, limits = np.vstack(blocks), np.tile(np.r_[0.5, -0.5, np.zeros(size)], len(data[1]))
        curvature, cones = 0.0, [size + 2] * len(data[1])
    level = np.eye(rows.shape[1])[-1]
    return curvature * np.diag(1 - level), level, rows, limits, cones


def _each(prepare, name, instances):
    """Solve one at a time. `prepare` builds a model and returns the call that solves it."""
    answers, seconds = [], 0.0
    for data in instances:
        solve = prepare(name, data)
        began = time.perf_counter()
        answer = solve()
        seconds += time.perf_counter() - began
        answers.append(np.asarray(answer)[:-1])
    return np.array(answers), seconds


def _clarabel(name, data, time_limit=np.inf):
    import clarabel

    curvature, cost, rows, limits, sizes = conic_form(name, data)
    cones = [clarabel.SecondOrderConeT(size) for size in sizes]
    cones = cones or [clarabel.NonnegativeConeT(len(rows))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix(curvature), cost, sparse.csc_matrix(rows), limits, cones, settings
    )
    return lambda: solver.solve().x


def largest_plane_by_clarabel(matrix, target, time_limit):
    """One large problem, on which Clarabel uses every core by itself."""
    prepare = functools.partial(_clarabel, time_limit=time_limit)
    answers, seconds = _each(prepare, "planes", [(matrix, target)])
    return answers[0], seconds


def _highs(name, data):
    import highspy

    _, cost, rows, limits, _ = conic_form(name, data)
    solver, matrix, inf = highspy.Highs(), sparse.csr_matrix(rows), highspy.kHighsInf
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.addVars(len(cost), np.full(len(cost), -inf), np.full(len(cost), inf))
    solver.changeColCost(len(cost) - 1, 1.0)
    lows = np.full(len(rows), -inf)
    solver.addRows(len(rows), lows, limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)

    def solve():
        solver.run()
        return solver.getSolution().col_value

    return solve


def values_and_slopes(name, data):
    """The number of variables, and two NumPy functions: the pieces and their Jacobian."""
    if name == "chebyshev":
        rows, limits = np.r_[data[0], -data[0]], np.r_[data[1], -data[1]]
        return rows.shape[1], lambda x: rows @ x - limits, lambda x: rows
    if name == "ball":
        return data.shape[1], lambda x: np.sum((data - x) ** 2, axis=1), lambda x: 2 * (x - data)
    if name == "quadratics":
        matrices, slopes = data
        return (
            slopes.shape[1],
            lambda x: (0.5 * matrices @ x + slopes) @ x,
            lambda x: matrices @ x + slopes,
        )

    def jacobian(x):
        return 0.01 * x - (special.expit(-data @ x)[:, None, :] @ data)[:, 0] / data.shape[1]

    return data.shape[2], lambda x: np.logaddexp(0, -data @ x).mean(1) + 0.005 * x @ x, jacobian


def _slsqp(name, data):
    size, values, slopes = values_and_slopes(name, data)
    first, level = values(np.zeros(size)), np.eye(size + 1)[-1]
    ones = np.ones((len(first), 1))
    constraint = {
        "type": "ineq",
        "fun": lambda z: z[-1] - values(z[:-1]),
        "jac": lambda z: np.hstack([-slopes(z[:-1]), ones]),
    }
    options = {"method": "SLSQP", "constraints": constraint, "tol": 1e-8, "jac": lambda z: level}
    return lambda: optimize.minimize(lambda z: z[-1], first.max() * level, **options).x


ONE_AT_A_TIME = {
    "HiGHS": (_highs, {"chebyshev"}),
    "Clarabel": (_clarabel, {"chebyshev", "ball", "quadratics"}),
    "SLSQP": (_slsqp, {"chebyshev", "ball", "worst_group", "quadratics"}),
}


def one_at_a_time(pool, workers, peer, name, instances):
    """A serial solver, with the instances dealt to one process for each core."""
    share = -(-len(instances) // workers)
    parts = [instances[first : first + share] for first in range(0, len(instances), share)]
    jobs = [(ONE_AT_A_TIME[peer][0], name, part) for part in parts]
    runs = [pool.starmap(_each, jobs, 1) for _ in range(3)]
    least = min(max(seconds for _, seconds in run) for run in runs)
    return np.concatenate([x for x, _ in runs[0]]), least


def moreau(name, instances, method, gradient=False):
    """Moreau's batch solver, which uses every core. With `gradient`, its backward pass too."""
    import moreau

    curvatures, costs, rows, limits, sizes = zip(
        *(conic_form(name, data) for data in instances), strict=True
    )
    square, pattern = sparse.csr_matrix(curvatures[0]), sparse.csr_matrix(rows[0])
    cones = {"so_cone_dims": sizes[0]} if sizes[0] else {"num_nonneg_cones": len(rows[0])}
    settings = moreau.Settings(
        solver=method, device=device(), batch_size=len(instances), enable_grad=gradient
    )
    solver = moreau.CompiledSolver(
        *pattern.shape[::-1],
        square.indptr,
        square.indices,
        pattern.indptr,
        pattern.indices,
        moreau.Cones(**cones),
        settings,
    )
    costs, limits = np.array(costs), np.array(limits)
    solver.setup(np.tile(square.data, (len(rows), 1)), np.array(rows)[:, rows[0] != 0])

    def solve():
        answer = solver.solve(costs, limits)
        if gradient:
            solver.backward(np.ones_like(costs))
        return answer

    ((answer, seconds),) = least_times(solve)
    return np.asarray(answer.x)[:, :-1], seconds
