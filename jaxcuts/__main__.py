"""`python -m jaxcuts`: one solve, a batch and a gradient, to show that the install works."""

import platform

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import jaxcuts as jc


def distances(centre: Float[Array, " size"], points: Float[Array, "count size"]) -> Array:
    return jnp.sum((points - centre[None, :]) ** 2, axis=1)


def enclosing_ball(points: Float[Array, "count size"]) -> jc.Solution:
    return jc.minimax(distances, points.mean(0), points)


def main() -> None:
    print(
        f"jaxcuts {jc.__version__}, JAX {jax.__version__}, Equinox {eqx.__version__}, "
        f"Python {platform.python_version()}"
    )
    print(f"device: {jax.devices()[0].platform} ({jax.device_count()} in all)")
    points = jnp.array([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0], [2.0, 1.0]])
    sol = enclosing_ball(points)
    with jnp.printoptions(precision=3, suppress=True):
        print(f"\nThe smallest circle around four points:\n  {sol}")
        print(f"  certificate: {sol.lower_bound:.6f} <= squared radius <= {sol.objective:.6f}")
        print(f"  weights of the points: {sol.weights}")
        gradient = jax.grad(lambda points: enclosing_ball(points).x[1])(points)
        print(f"\nThe gradient of the centre's height with respect to the points:\n{gradient}")
    clouds = jax.random.normal(jax.random.key(0), (256, 50, 3))
    print(f"\nThe smallest balls around 256 clouds:\n  {jax.jit(jax.vmap(enclosing_ball))(clouds)}")


if __name__ == "__main__":
    main()
