"""The largest of convex pieces, with every kind of constraint.

With w = (x − optimum) / unit and d = mix @ w, each piece and each inequality is

    height + slope·d + ½‖root @ d‖² + bend·(√(1 + ‖d‖²) − 1).

The rows of height zero have integer multipliers that make their slopes cancel. Bounds and
equalities get their multipliers from a linear term in w that is added to every piece.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import jaxcuts as jc

from .family import SHAPES, Family, Truth, moved_by_rounding, power_of_two, rounding, spread, widen

INEQUALITIES, EQUALITIES = 3, 2
#: The heights that can change without moving the optimum, where they are not zero.
_MOVING = {f"{kind} height" for kind in ("piece", "row", "hinge", "quantile", "lasso", "max")}


def displacement(x, data):
    w = (x - data["optimum"]) / data["unit"]
    if "warp" not in data:
        return w
    return w + data["warp"] @ (w**2 / (1 + w**2))


def _rows(x, data, kind):
    d = data["mix"] @ displacement(x, data)
    squares = ((data[f"{kind} root"] @ d) ** 2).sum(axis=1)
    saturating = d @ d / (1 + (1 + d @ d) ** 0.5)
    curved = squares / 2 + data[f"{kind} bend"] * saturating
    return data[f"{kind} height"] + data[f"{kind} slope"] @ d + curved


def pieces(x, data):
    tilt = data["tilt"] @ displacement(x, data)
    return data["value"] + data["scale"] * (_rows(x, data, "piece") + tilt)


def inequality(x, data):
    return _rows(x, data, "row")


def equality(x, data):
    return data["normals"] @ displacement(x, data)


def magnitudes(data, distance):
    """Data and a point at which every term adds up, for an x this far from the optimum."""
    sizes = {name: np.where(np.isfinite(array), np.abs(array), 0) for name, array in data.items()}
    return sizes["optimum"] + distance, sizes


def from_start(data):
    """How far the start may be from the optimum, once a solver has moved it onto the equalities."""
    move = np.abs(equality(data["x0"], data)).sum() * data["unit"]
    return np.abs(data["x0"] - data["optimum"]) + move


def _curved(data, kind, held):
    """Rows in w that span the Hessians of the `held` rows."""
    bent = np.any(data[f"{kind} bend"][held] > 0) * np.eye(len(data["mix"]))
    return np.concatenate([*data[f"{kind} root"][held], bent]) @ data["mix"]


def _plant_rows(rng, kind, count, size, shape):
    quadratic = rng.random(count) < {"quadratic": 1, "mixed": 0.5}.get(shape, 0)
    saturating = rng.random(count) < {"saturating": 1, "mixed": 0.3}.get(shape, 0)
    root = rng.normal(size=(count, size, size)) / size**0.5
    rank = rng.integers(1, 2 * size, count)
    root *= (quadratic[:, None] & (np.arange(size) < rank[:, None]))[:, :, None]
    return {
        f"{kind} height": -(10 ** rng.uniform(-3, 1, count)),
        f"{kind} slope": rng.integers(-8, 9, (count, size)) / 4,
        f"{kind} root": root,
        f"{kind} bend": saturating * rng.uniform(0.5, 4, count),
    }


@dataclass(frozen=True)
class Minimax(Family):
    """Constraints that a problem lacks are there as infinite bounds and as empty rows.

    Attributes:
        size: the number of variables.
        constrained: whether the constraint keywords are passed at all.
        coercive: whether every piece grows in all directions, as a dual method needs.
    """

    size: int = 5
    constrained: bool = True
    coercive: bool = False

    @property
    def count(self):
        return 2 * self.size + 2

    def plant(self, traits):
        assert traits.shape in SHAPES
        rng, size, count = np.random.default_rng(traits.seed), self.size, self.count
        left, right = ortho_group.rvs(size, 2, random_state=rng)
        strengths = spread(rng, traits.condition**0.5, size)
        mix = left * strengths @ (right if rng.random() < 0.7 else np.eye(size))
        unit = power_of_two(spread(rng, traits.units, size) * traits.units**0.5) * traits.reach
        optimum = np.float32(traits.shift * rng.normal(size=size)) * unit
        data = {"mix": mix, "unit": unit, "optimum": optimum}
        data |= _plant_rows(rng, "piece", count, size, traits.shape)
        data |= self._plant_constraints(rng, data, traits)

        active = rng.integers(1, size + 3)
        weights = np.append(1, rng.integers(0, 4, active - 1))
        height, slope = data["piece height"], data["piece slope"]
        height[:active] = 0
        data["piece weight"] = np.pad(weights, (0, count - active))
        slope[0] = -weights[1:] @ slope[1:active] - data["row multiplier"] @ data["row slope"]
        height[active:][rng.random(count - active) < 0.1] = -np.inf
        if self.coercive:
            data["piece root"] += 2 * np.eye(size)
        # A piece may be repeated, and their order is random.
        order = rng.permutation(np.append(np.arange(count - 1), rng.integers(count)))
        data |= {name: array[order] for name, array in data.items() if name.startswith("piece")}

        away = rng.normal(size=size)
        away = {"near": away, "level": np.linalg.solve(mix, away), "far": 100 * away}
        data["x0"] = optimum + unit * away.get(traits.start, 0)
        if traits.start == "level" and traits.shift == 1:
            # Nothing about a start at the origin hints at how far the optimum is.
            move = np.float32(-data["x0"] / unit) * unit
            data["optimum"] = np.float32(optimum + move)
            data["x0"] = np.zeros(size)
        if traits.reach > 1:
            data["x0"] = np.zeros(size)
            powers = {"row height": 1, "row slope": 1, "row root": 0.5, "row bend": 1}
            powers["row multiplier"] = -1
            data |= {name: data[name] * traits.reach**power for name, power in powers.items()}
        for name, sign in (("lower", -1), ("upper", 1)):
            data[name] = data["optimum"] + sign * unit * data.pop(f"{name} room")
        data["scale"] = traits.scale
        data["value"] = traits.scale * (traits.offset + rng.integers(-2, 3))
        return data

    def _plant_constraints(self, rng, data, traits):
        size = self.size
        bounded, curbed, tied = self.constrained & (rng.random(3) < 0.6)
        # All constraints hold strictly a little way along this direction.
        inward = rng.normal(size=size)
        rows = _plant_rows(rng, "row", INEQUALITIES, size, traits.shape)
        rows["row slope"] *= -np.sign(rows["row slope"] @ data["mix"] @ inward)[:, None]
        tight = curbed & (rng.random(INEQUALITIES) < 0.4) & rows["row slope"].any(axis=1)
        rows["row height"] = np.where(tight, 0, rows["row height"] if curbed else -np.inf)
        rows["row multiplier"] = tight * rng.integers(0, 4, INEQUALITIES)
        if self.constrained and traits.rows != "plain":
            first = 1 if traits.rows == "opposite" else 2
            for part in ("root", "bend", "height"):
                rows[f"row {part}"][first:] = 0
            rows["row slope"][2] = -rows["row slope"][1] * (traits.rows == "opposite")
            rows["row height"][2] = 3e-17 / traits.reach * (traits.rows == "zero")
            rows["row multiplier"][2] *= traits.rows == "opposite"

        normals = rng.normal(size=(EQUALITIES, size)) * tied
        normals -= np.outer(normals @ inward, inward) / (inward @ inward)
        normals = np.round(normals * 256) / 256
        if size <= EQUALITIES or rng.random() < 0.5:
            normals[1:] = rng.integers(0, 3) * normals[0]
        touching = bounded & (rng.random(size) < 0.25)
        for name, side in (("lower", inward > 0), ("upper", inward < 0)):
            finite = bounded & (rng.random(size) < 0.6)
            room = np.where(finite, 10 ** rng.uniform(-1, 3, size), np.inf)
            rows[f"{name} room"] = np.where(touching & side, 0, room)
        pressure = touching * np.sign(inward) * rng.integers(0, 4, size)
        tilt = pressure + rng.integers(-2, 3, EQUALITIES) @ normals
        return rows | {"normals": normals, "tilt": tilt, "pressure": pressure}

    def constraints(self, data):
        if not self.constrained:
            return {}
        bounds = {"lower": data["lower"], "upper": data["upper"]}
        return bounds | {"inequality": inequality, "equality": equality}

    def solve(self, data, **options):
        return jc.minimax(pieces, data["x0"], data, **self.constraints(data), **options)

    def objective(self, x, data):
        """The function that is minimised, in NumPy or JAX."""
        return pieces(x, data).max()

    def faces(self, data):
        """Rows in w: some that span the subdifferential, and some that span the Hessian."""
        held = data["piece weight"] > 0
        slopes = data["piece slope"][held]
        return (slopes - slopes[0]) @ data["mix"], _curved(data, "piece", held)

    def motion(self, data, seed):
        """The optimum moves, the multipliers change, and the rows that are slack rise or fall."""
        rng, data = np.random.default_rng([6, seed]), jax.tree.map(np.float64, data)
        face, curved = self.faces(data)
        held = data["row multiplier"] > 0
        constraints = data["row slope"][held] @ data["mix"], np.diag(data["pressure"] != 0)
        face = np.concatenate([face, *constraints, data["normals"]])
        face /= np.maximum(np.linalg.norm(face, axis=1, keepdims=True), 1e-300)
        span = np.concatenate([face, curved, _curved(data, "row", held)])
        span /= np.maximum(np.linalg.norm(span, axis=1, keepdims=True), 1e-300)
        move = rng.normal(size=self.size) * data["unit"]
        # The multipliers change by about as much as would move x by a unit, were it free.
        force = rng.normal(size=len(face)) @ face * np.linalg.svd(data["mix"])[1][-1] ** 2
        change = {"optimum": move, "tilt": force}
        for name in ("lower", "upper"):
            slack = data[name] != data["optimum"]
            change[name] = move + slack * rng.normal(size=self.size) * data["unit"]
        for name in sorted(data.keys() & _MOVING):
            slack = np.isfinite(data[name]) & (np.abs(data[name]) > 1e-12)
            change[name] = np.where(slack, data[name], 0) * rng.normal(size=slack.size)
        unique = np.linalg.matrix_rank(span, rtol=1e-6) == self.size
        return change, move if unique else np.nan * move

    def violation(self, data, x, rtol, eps):
        """How far `x` is from feasible, beyond the tolerance and the rounding of its entries."""
        at = magnitudes(data, np.abs(x - data["optimum"]))
        beside = magnitudes(data, np.abs(x - data["optimum"]) + eps * np.abs(x))

        def allowed(function):
            return rtol + eps * function(*at) + function(*beside) - function(*at)

        above = inequality(x, data) - allowed(inequality)
        return max(above.max(), (np.abs(equality(x, data)) - allowed(equality)).max())

    def truth(self, data, solution, rtol):
        eps = rounding(solution.x.dtype)
        data, x = widen((data, solution.x))
        towards = data["optimum"] - x
        violation = self.violation(data, x, rtol, eps)
        within = data["value"]
        if np.linalg.norm(towards) > solution.radius:
            nearest = x + towards * solution.radius / np.linalg.norm(towards)
            feasible = self.violation(data, nearest, 0, eps) <= 0
            within = self.objective(nearest, data) if feasible else np.inf
        sizes, distance = data | {"piece height": 0}, np.abs(towards)
        terms = self.objective(*magnitudes(sizes, distance))
        rounded = self.objective(*magnitudes(sizes, distance + moved_by_rounding(solution.x)))
        return Truth(
            objective=self.objective(x, data),
            optimum=data["value"],
            within_radius=within,
            violation=violation,
            outside=np.any(x < data["lower"]) or np.any(x > data["upper"]),
            noise=eps * terms + (rounded - terms),
            size=self.objective(*magnitudes(data, from_start(data) + 1)),
        )


@dataclass(frozen=True)
class OneHessian(Minimax):
    """Many pieces with the same quadratic term, so that an exchange is tried first."""

    constrained: bool = False

    @property
    def count(self):
        return 4 * self.size + 4

    def plant(self, traits):
        data, rng = super().plant(traits), np.random.default_rng([3, traits.seed])
        root = rng.normal(size=(self.size, self.size)) + 2 * self.size**0.5 * np.eye(self.size)
        root *= 0 if traits.shape == "linear" else 10 ** rng.uniform(-1, 1)
        roots = np.broadcast_to(root, data["piece root"].shape)
        return data | {"piece root": roots, "piece bend": np.zeros(self.count)}

    def solve(self, data, **options):
        return jc.minimax(_with_one_root, data["x0"], data, **options)


def _with_one_root(x, data):
    d = data["mix"] @ displacement(x, data)
    curved = jnp.sum((data["piece root"][0] @ d) ** 2) / 2
    shared = curved + data["tilt"] @ displacement(x, data)
    return data["value"] + data["scale"] * (data["piece height"] + data["piece slope"] @ d + shared)


@dataclass(frozen=True)
class Warped(Minimax):
    """A smooth change of variables makes every row nonconvex, and adds no local minimum.

    It would move the bounds, so there are none.
    """

    def _plant_constraints(self, rng, data, traits):
        rows, none = super()._plant_constraints(rng, data, traits), np.full(self.size, np.inf)
        # Each variable is moved by those before it alone, so the change can be undone.
        warp = np.tril(rng.normal(size=(self.size,) * 2), -1) / self.size**0.5
        rows |= {"tilt": rows["tilt"] - rows["pressure"], "pressure": 0 * rows["pressure"]}
        return rows | {"lower room": none, "upper room": none, "warp": warp}

    def solve(self, data, **options):
        return super().solve(data, convex=False, **options)

    def excess(self, truth, solution):
        return truth.objective - truth.optimum

    def truth(self, data, solution, rtol):
        """A local minimum may keep a slope of `rtol` times its terms, all the way from there."""
        truth, wide = super().truth(data, solution, rtol), widen(data)
        at = magnitudes(wide | {"piece height": 0, "value": 0}, abs(solution.x - wide["optimum"]))
        return truth._replace(noise=truth.noise + rtol * self.objective(*at))


@dataclass(frozen=True)
class Minimise(Minimax):
    """The same problems as one function with kinks."""

    def solve(self, data, **options):
        return jc.minimise(_largest, data["x0"], data, **self.constraints(data), **options)


def _largest(x, data):
    return jnp.max(pieces(x, data))


@dataclass(frozen=True)
class FindPoint(Minimax):
    """The same pieces, lowered until they leave a set that may be very thin."""

    def plant(self, traits):
        depth = 10 ** np.random.default_rng([2, traits.seed]).uniform(-6, 0)
        return super().plant(traits) | {"value": -traits.scale * depth}

    def solve(self, data, **options):
        return jc.find_point(pieces, data["x0"], data, **self.constraints(data), **options)

    def motion(self, data, seed):
        return None

    def excess(self, truth, solution):
        return truth.objective
