"""The unadjusted Langevin samplers that the paper compares with."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_sfs.interaction.validation import count, positive_number

_LogDensity = Callable[[Array], Array]
# (position, velocity, force field, standard normal noise) → (position, velocity)
_Update = Callable[[Array, Array, Callable[[Array], Array], Array], tuple[Array, Array]]


def _run(
    key: Array, log_density: _LogDensity, starts: ArrayLike, num_steps: int, update: _Update
) -> Array:
    starts, force = jnp.asarray(starts, float), jax.vmap(jax.grad(log_density))
    if starts.ndim != 2:
        raise ValueError(f"`starts` must have shape (chains, d); got {starts.shape}.")

    def advance(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return update(*state, force, jax.random.normal(jax.random.fold_in(key, n), starts.shape))

    return lax.fori_loop(0, count("num_steps", num_steps), advance, (starts, 0 * starts))[0]


def overdamped(
    key: Array,
    log_density: _LogDensity,
    starts: ArrayLike,
    *,
    step_size: float = 1e-3,
    num_steps: int = 10_000,
) -> Array:
    """Euler steps of dX = ∇log μ dt + √2 dW."""
    h = positive_number("step_size", step_size, 1e-3)

    def update(x: Array, v: Array, force: Callable, normal: Array) -> tuple[Array, Array]:
        return x + h * force(x) + math.sqrt(2 * h) * normal, v

    return _run(key, log_density, starts, num_steps, update)


def underdamped(
    key: Array,
    log_density: _LogDensity,
    starts: ArrayLike,
    *,
    step_size: float = 1e-3,
    num_steps: int = 10_000,
    friction: float = 1.0,
) -> Array:
    """Euler steps of dX = V dt, dV = (∇log μ - γ V) dt + √(2γ) dW, from rest."""
    h = positive_number("step_size", step_size, 1e-3)
    damping = h * positive_number("friction", friction, 1)

    def update(x: Array, v: Array, force: Callable, normal: Array) -> tuple[Array, Array]:
        return x + h * v, (1 - damping) * v + h * force(x) + math.sqrt(2 * damping) * normal

    return _run(key, log_density, starts, num_steps, update)


def baoab(
    key: Array,
    log_density: _LogDensity,
    starts: ArrayLike,
    *,
    step_size: float = 1e-3,
    num_steps: int = 10_000,
    friction: float = 1.0,
) -> Array:
    """The same dynamics by the splitting of Leimkuhler and Matthews (2013), from rest."""
    h = positive_number("step_size", step_size, 1e-3)
    memory = math.exp(-h * positive_number("friction", friction, 1))

    def update(x: Array, v: Array, force: Callable, normal: Array) -> tuple[Array, Array]:
        v += h / 2 * force(x)
        x += h / 2 * v
        v = memory * v + math.sqrt(1 - memory**2) * normal
        x += h / 2 * v
        return x, v + h / 2 * force(x)

    return _run(key, log_density, starts, num_steps, update)
