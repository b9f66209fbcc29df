"""The one compiled function behind the fit: the model on a chunk of points."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.device import chunk_shape, points_at_once
from numpyro_sfs.costly.meter import metered
from numpyro_sfs.fit.problem import Evaluate
from numpyro_sfs.interaction import interrupt
from numpyro_sfs.jaxprs.compiling import (
    compile_for_batches,
    compile_quickly,
    outside_transformations,
    with_this_threads_settings,
)
from numpyro_sfs.jaxprs.program import Program
from numpyro_sfs.model.target import Target

# Draws from the prior, within a number of coordinates: more than the search uses.
_MAX_PRIOR_DRAWS, _MAX_PRIOR_COORDINATES = 2048, 2**19


def _on_a_chunk(density: Density, points: Array, count: Array) -> tuple[Array, Array]:
    """Log densities and gradients of the first `count` points."""
    batch = points_at_once(density)

    def visit(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        part = density.values_and_scores(lax.dynamic_slice_in_dim(points, index * batch, batch))
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, index * batch, 0),
            found,
            part,
        )

    return lax.fori_loop(0, (count + batch - 1) // batch, visit, (points[:, 0], points))


evaluate_chunk = compile_for_batches(_on_a_chunk)
_evaluate_briefly = compile_quickly(_on_a_chunk)


def in_chunks(
    evaluate_one: Callable[[np.ndarray, np.ndarray], tuple], shape: tuple[int, int]
) -> Evaluate:
    """A function of any number of points, from one of a chunk and a count."""

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = np.empty(len(points), points.dtype), np.empty_like(points)
        for first in range(0, len(points), shape[0]):
            interrupt.check()
            rows, count = slice(first, first + shape[0]), min(len(points) - first, shape[0])
            # The padding repeats a real point, at which the model is known to be wanted.
            chunk = np.empty(shape, points.dtype)
            chunk[:count], chunk[count:] = points[rows], points[first]
            found = evaluate_one(chunk, np.asarray(count, np.int32))
            values[rows], scores[rows] = (np.asarray(part)[:count] for part in found)
        return values, scores

    return evaluate


def evaluator(density: Density, dimension: int, is_brief: bool = False) -> Evaluate:
    """The density as a NumPy function, outside any JAX transformation."""
    density, on_a_chunk = jax.device_put(density), _evaluate_briefly if is_brief else evaluate_chunk
    return in_chunks(
        functools.partial(outside_transformations(on_a_chunk), density),
        chunk_shape(density, dimension),
    )


def evaluator_of(target: Target) -> Evaluate:
    """That of the target's own density, under its cap if it has one."""
    return metered(target.meter, evaluator(target.density, target.layout.dimension))


@compile_quickly
def draw_priors(draw_prior: Program, streams: Array) -> Array:
    """One draw for each stream. One at a time compiles sooner, and takes little memory."""
    return lax.map(draw_prior.__call__, streams)


def draw_beside_compiling(target: Target, streams: np.ndarray) -> np.ndarray:
    """Draws from the prior, made while another thread compiles the model."""
    # XLA can hoist a callback out of a loop of no turns, and so call it at the padding.
    if target.density.is_costly:
        return np.asarray(draw_priors(target.draw_prior, streams))
    density, shape = (
        jax.device_put(target.density),
        chunk_shape(target.density, target.layout.dimension),
    )
    nothing = np.zeros(shape, jnp.result_type(float)), np.zeros((), np.int32)
    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(with_this_threads_settings(evaluate_chunk), density, *nothing)
        draws = np.asarray(draw_priors(target.draw_prior, streams))
        compiling.result()
    return draws


def plausible_points(target: Target, count: int) -> np.ndarray:
    """Fixed points at which a model expects to be called: draws from its prior, if it has one."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(count, target.layout.dimension)).astype(jnp.result_type(float))
    if target.draw_prior is None:
        return points
    streams = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    draws = np.asarray(draw_priors(target.draw_prior, streams))
    return np.where(np.isfinite(draws), draws, points)


def num_prior_draws(dimension: int) -> int:
    """How many draws from the prior the fit is given."""
    return min(_MAX_PRIOR_DRAWS, _MAX_PRIOR_COORDINATES // dimension)
