"""The compiled functions that the fit of a model with whole numbers calls."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.chains.outcome import with_the_models_types
from numpyro_sfs.core.density import map_in_batches
from numpyro_sfs.core.device import full_precision
from numpyro_sfs.core.space import Space
from numpyro_sfs.fit.integers.effort import num_walkers
from numpyro_sfs.fit.integers.planning import idle_plan
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.integers.tabulate import Grid
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.rounding import unbounded
from numpyro_sfs.interaction import interrupt
from numpyro_sfs.jaxprs.compiling import compile_for_batches, compile_quickly
from numpyro_sfs.model import bridge
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.integers.jump_and_sweep import JumpAndSweep
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort, Sweeper
from numpyro_sfs.moves.integers.walks import Crowd, Pace, Walked, walk
from numpyro_sfs.proposals.tables import Tables

# Under a transformation the components must be counted before the fit.
_TRACED_SIZE = 8
# Points whose entries are computed at once. A model has an entry for every row of its data.
_TERMS_AT_ONCE = 4


@compile_for_batches
def _walk(
    space: Space, bounds: Array, tables: Tables, plates: Any, effort: Effort, *rest: Any
) -> Walked:
    space = dataclasses.replace(space, density=dataclasses.replace(space.density, bounds=bounds))
    with full_precision():
        return walk(Sweeper(space, tables, plates, effort), *rest)


@compile_quickly
def _terms(space: Space, points: Array) -> Array:
    return map_in_batches(space.terms.__call__, points, 1)


def functions_of(target: Target) -> list[Callable]:
    """A walk, and the entries of the log density at a few points."""
    space = jax.device_put(target.space)
    return [functools.partial(function, space) for function in (_walk, _terms)]


def facts_of(target: Target, is_traced: bool) -> dict[str, Any]:
    """The fields of an `IntegerProblem` that hold no traced value."""
    assert target.space is not None
    grid = Grid.of(target.site_shapes, target.is_whole, target.ranges)
    facts = {"grid": grid, "ranges": target.ranges}
    if not is_traced:
        return facts | ({"charge": target.meter.grant} if target.meter else {})
    slots, (entries,) = 2 * len(grid.colours), target.space.terms.output_shapes().shape
    blank = Plate(np.zeros((slots, len(grid.low)), bool), np.zeros((slots, entries), int))
    return facts | {"sizes": (_TRACED_SIZE,), "blank_plates": blank if slots else None}


def with_whole_numbers(
    problem: Problem, facts: dict[str, Any], walk: Callable, terms: Callable
) -> IntegerProblem:
    """From `facts_of` a target, and its `functions_of` or what stands for them."""
    dtype = problem.prior_draws.dtype

    def call(function: Callable, *given: Any) -> Any:
        # An error may show only when the results are read.
        return problem.history.calling(lambda: jax.tree.map(np.array, function(*given)))

    def typed_walk(*given: Any) -> Walked:
        interrupt.check()
        return call(walk, *with_the_models_types(given, dtype))

    def all_terms(points: np.ndarray) -> np.ndarray:
        shape = -(-len(points) // _TERMS_AT_ONCE), _TERMS_AT_ONCE, points.shape[1]
        parts = np.resize(points, shape).astype(dtype)
        whole.spend(parts.shape[0] * _TERMS_AT_ONCE)
        return np.concatenate([call(terms, part) for part in parts])[: len(points)]

    whole = IntegerProblem(**vars(problem), **facts, walk=typed_walk, terms=all_terms)
    return whole


def services_of(target: Target, problem: IntegerProblem, request: Request) -> list[bridge.Service]:
    """`functions_of` a target, for a fit under a transformation."""
    d, dtype = problem.dimension, jnp.result_type(float)
    count, jump = num_walkers(problem, request.num_warmup), idle_plan(problem, request).jump
    assert isinstance(jump, JumpAndSweep)
    streams, sizes = np.zeros((count, 2), np.uint32), np.zeros((count, _TRACED_SIZE))
    crowd = Crowd(streams, np.zeros((count, d)), np.zeros(count, int), sizes)
    for_a_walk = unbounded(d), jump.tables, jump.plates, jump.effort, crowd, Pace(1, True, 0.0)
    examples = with_the_models_types((for_a_walk, (np.zeros((_TERMS_AT_ONCE, d)),)), dtype)
    return list(map(bridge.Service, functions_of(target), examples))
