"""Start the chains of a model whose discrete sites are sampled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.chains.outcome import outcome_of, with_the_models_types
from numpyro_sfs.diffusion.density import map_in_batches
from numpyro_sfs.diffusion.guided import Schedule
from numpyro_sfs.diffusion.integers.draw import INTEGERS
from numpyro_sfs.diffusion.integers.local import Plate
from numpyro_sfs.diffusion.integers.space import Space
from numpyro_sfs.diffusion.integers.sweeps import Effort, Sweeper
from numpyro_sfs.diffusion.integers.walks import Crowd, Pace, Walked, walk
from numpyro_sfs.fit.integers.tabulate import Grid, tabulate
from numpyro_sfs.fit.integers.walkers import Engine, mixture_of, stacked
from numpyro_sfs.fit.integers.warmup import IntegerFit, fit_integers, num_walkers
from numpyro_sfs.fit.own_scout import ChainStart
from numpyro_sfs.fit.plan import MIN_JUMP_RATE, Forecast, Plan
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import Coverage, Fit
from numpyro_sfs.fit.search.starts import NoMassError
from numpyro_sfs.interaction import interrupt
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import diagonal_scale
from numpyro_sfs.mixture.tables import Tables
from numpyro_sfs.model import bridge, chunks
from numpyro_sfs.model.compiling import compile_for_batches, compile_quickly
from numpyro_sfs.model.integers import ranges_of
from numpyro_sfs.model.program import full_precision
from numpyro_sfs.model.target import Target

# With the kept and the carried point, these fill the processor's vectors.
_NUM_PARTICLES = 14
# Under a transformation the components must be counted before the fit.
_TRACED_SIZE = 8
# Points whose entries are computed at once. A model has an entry for every row of its data.
_TERMS_AT_ONCE = 4


@compile_for_batches
def _walk(space: Space, tables: Tables, plates: Any, effort: Effort, *rest: Any) -> Walked:
    with full_precision():
        return walk(Sweeper(space, tables, plates, effort), *rest)


@compile_quickly
def _terms(space: Space, points: Array) -> Array:
    return map_in_batches(space.terms.__call__, points, 1)


def _engine(walk: Callable, terms: Callable, dtype: Any, blank: Plate | None = None) -> Engine:
    def typed_walk(tables: Tables, plates: Plate | None, *rest: Any) -> Walked:
        interrupt.check()
        given = tables, blank if plates is None else plates, *rest
        return jax.tree.map(np.array, walk(*with_the_models_types(given, dtype)))

    def all_terms(points: np.ndarray) -> np.ndarray:
        shape = -(-len(points) // _TERMS_AT_ONCE), _TERMS_AT_ONCE, points.shape[1]
        parts = np.resize(points, shape).astype(dtype)
        return np.concatenate([terms(part) for part in parts])[: len(points)]

    return Engine(typed_walk, all_terms)


def _grid(target: Target) -> Grid:
    return Grid.of(
        target.site_shapes, target.space.is_whole, ranges_of(target.sites, target.layout)
    )


def fit_on_host(
    target: Target, problem: Problem, rng: np.random.Generator, request: Request
) -> IntegerFit:
    """The fit that all the chains share."""
    space = jax.device_put(target.space)
    walk, terms = (functools.partial(function, space) for function in (_walk, _terms))
    engine = _engine(walk, terms, problem.prior_draws.dtype)
    return fit_integers(problem, rng, engine, _grid(target), request.num_warmup)


def outcome_from(
    found: IntegerFit,
    problem: Problem,
    rng: np.random.Generator,
    request: Request,
    size: int | None = None,
    blank: Plate | None = None,
) -> dict[str, Any]:
    """One chain's, which starts where a walker ended. With `size`, its shapes are fixed."""
    positions = np.nan_to_num(found.draws.positions)
    # Every state has a reference. This one serves only the plots and a checkpoint's probes.
    gaussian = Gaussian(positions.mean(axis=0), diagonal_scale(positions.std(axis=0) + 1e-3))
    reference = Reference.of([gaussian], [0.0], problem.beta)
    plan = Plan(
        reference,
        request.num_particles or _NUM_PARTICLES,
        Schedule(found.num_jumps, 1, 1, 0.0, found.num_sweeps, 1, 0.0),
        found.log_z,
        found.forecast,
        relies_on_jumps=found.forecast.jump_rate < MIN_JUMP_RATE,
    )
    whole = Fit(
        plan, found.draws, np.ones(1), [set()], 0, found.coverage, has_gradient=problem.has_gradient
    )
    own = ChainStart(reference, found.log_z, 0.0, found.draws.take(rng.integers(found.draws.size)))
    dtype = problem.prior_draws.dtype
    outcome = outcome_of(whole, own, request.num_warmup, dtype)
    tables = mixture_of(found.components, found.weights, size or len(found.weights))
    stored = {"tables": tables.to_dict(), "effort": found.effort._asdict()}
    if found.plates:
        count = len(found.plates if blank is None else blank.members)
        stored["plates"] = stacked(found.plates, count)._asdict()
    elif blank is not None:
        stored["plates"] = blank._asdict()
    outcome["plan"][INTEGERS] = with_the_models_types(stored, dtype)
    return outcome


def _failed_fit(grid: Grid) -> IntegerFit:
    """Its draws are NaN, so as not to pass for results."""
    nowhere = np.full((2, len(grid.is_whole)), np.nan)
    points = np.zeros_like(nowhere)
    points[:, grid.is_whole] = np.clip(0, grid.low, grid.end - 1)
    tables = tabulate(grid, np.random.default_rng(0), points, nowhere, None)
    draws, forecast = Points(nowhere, np.full(2, -np.inf), nowhere), Forecast(1.0, 0.0, 0.0, 0.0)
    return IntegerFit(
        [tables], np.ones(1), [], Effort(1, 1, 1, 0), 1, 1, 0.0, draws, forecast, Coverage()
    )


def traced_outcome(
    target: Target, facts: tuple, inputs: tuple, request: Request, rng_of: Callable
) -> dict[str, Any]:
    """That of a chain that fits alone. `inputs` are its stream, draws of the prior and a guess."""
    space, grid, dtype = target.space, _grid(target), jnp.result_type(float)
    d, count = target.layout.dimension, num_walkers(target.layout.dimension, request.num_warmup)
    points, shape = np.zeros((_TERMS_AT_ONCE, d), dtype), chunks.chunk_shape(target.density, d)
    entries, slots = jax.eval_shape(_terms, space, points).shape[1], 2 * len(grid.colours)
    members = np.zeros((slots, len(grid.low)), bool)
    blank = Plate(members, np.zeros((slots, entries), int)) if slots else None
    with np.errstate(all="ignore"):
        failed, rng = _failed_fit(grid), np.random.default_rng(0)
        nothing = Problem(None, points, points[0], *facts)  # type: ignore[arg-type]
        failure = outcome_from(failed, nothing, rng, request, _TRACED_SIZE, blank)
        tables = mixture_of(failed.components, failed.weights, _TRACED_SIZE)

    def job(functions: list[Callable], given: tuple) -> dict[str, Any]:
        (stream, prior_draws, guess), (walk, terms, evaluate, rounding) = given, functions
        problem = Problem(
            chunks.in_chunks(evaluate, shape), prior_draws, guess.astype(float), *facts
        )
        problem.cancellation = chunks.in_chunks(rounding, shape)
        engine, rng = (
            _engine(walk, terms, dtype, blank)._replace(sizes=(_TRACED_SIZE,)),
            rng_of(stream),
        )
        with np.errstate(all="ignore"):
            try:
                found = fit_integers(problem, rng, engine, grid, request.num_warmup)
            except NoMassError:
                return failure
            return outcome_from(found, problem, rng, request, _TRACED_SIZE, blank)

    streams, sizes = np.zeros((count, 2), np.uint32), np.zeros((count, _TRACED_SIZE))
    crowd = Crowd(streams, np.zeros((count, d)), np.zeros(count, int), sizes)
    example = tables, blank, failed.effort, crowd, Pace(1, True, 0.0)
    services = [
        bridge.Service(functools.partial(_walk, space), with_the_models_types(example, dtype)),
        bridge.Service(functools.partial(_terms, space), (points,)),
        *(bridge.evaluating(density, shape) for density in (target.density, target.rounding)),
    ]
    return bridge.serve_a_job(job, services, space, inputs, failure)
