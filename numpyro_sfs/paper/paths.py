"""The Euler scheme on any drift, outside `MCMC`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core.density import Density
from numpyro_sfs.interaction.validation import count, positive_number
from numpyro_sfs.paper.drifts import Estimator, estimate_drift
from numpyro_sfs.paper.euler import euler_step

Drift = Callable[[Array, Array, float], Array]


def euler_paths(
    key: Array,
    drift: Drift,
    dimension: int,
    *,
    beta: float = 2.0,
    num_paths: int = 1000,
    num_steps: int = 1000,
    keep_paths: bool = False,
    brownian_steps: int | None = None,
) -> Array:
    """Solve dX = drift(X, t, β) dt + √β dW from X₀ = 0 to t = 1, for many paths at once.

    Args:
        key: A JAX random key.
        drift: A function of one point, the time and `beta`, such as `GaussianMixture.drift`.
        dimension: The length of a point.
        beta: The temperature.
        num_paths: Independent paths.
        num_steps: Euler steps on a uniform grid.
        keep_paths: Return every step, and not only the end.
        brownian_steps: Draw W on this finer grid, a multiple of `num_steps`. Runs with the same
            key and the same value follow the same Brownian paths.

    Returns:
        X₁ with shape (paths, d), or with `keep_paths` X with shape (paths, steps + 1, d).
    """
    beta, num_steps = positive_number("beta", beta, 2), count("num_steps", num_steps)
    shape = count("num_paths", num_paths), count("dimension", dimension)
    fine = num_steps if brownian_steps is None else count("brownian_steps", brownian_steps)
    if fine % num_steps:
        raise ValueError(f"`brownian_steps` must be a multiple of {num_steps}; got {fine}.")
    parts = fine // num_steps

    def advance(x: Array, n: Array) -> tuple[Array, Array | None]:
        def add_part(part: Array, total: Array) -> Array:
            return total + jax.random.normal(jax.random.fold_in(key, n * parts + part), shape)

        increment = (beta / fine) ** 0.5 * lax.fori_loop(0, parts, add_part, jnp.zeros(shape))
        pulls = jax.vmap(
            lambda point: jnp.broadcast_to(drift(point, n / num_steps, beta), shape[1])
        )
        x = euler_step(x, pulls(x), increment, 1 / num_steps)
        return x, x if keep_paths else None

    end, history = lax.scan(advance, jnp.zeros(shape), jnp.arange(num_steps))
    return end if history is None else jnp.pad(history, ((1, 0), (0, 0), (0, 0))).swapaxes(0, 1)


def stein_drift(log_density: Callable[[Array], Array], vectors: Array) -> Drift:
    """The drift that the paper estimates from values of `log_density` alone.

    Args:
        log_density: The unnormalised log density of one point.
        vectors: Standard normal vectors of shape (particles, d), reused at every time t < 1.
    """
    density = Density(log_density, differentiable=False)

    def drift(x: Array, t: Array, beta: float) -> Array:
        return estimate_drift(density, Estimator(beta), x[:, None], t, vectors.T[:, None])[0][:, 0]

    return drift
