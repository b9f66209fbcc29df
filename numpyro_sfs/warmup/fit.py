"""Warm-up from end to end: survey, search, refine, pilot."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.mixture.reference import single_gaussian
from numpyro_sfs.staging import Scalar, is_traced, light_stage, negate
from numpyro_sfs.warmup.join import Sample, weigh
from numpyro_sfs.warmup.moves import INITIAL_TUNING
from numpyro_sfs.warmup.pilot import Plan, Trial, pilot
from numpyro_sfs.warmup.refine import GOOD_INEFFICIENCY, refine
from numpyro_sfs.warmup.search import Coverage, search
from numpyro_sfs.warmup.start import Origin, Survey, survey
from numpyro_sfs.warmup.tempering import Tempered
from numpyro_sfs.warmup.walkers import BLOCK

Report = Callable[[str, Scalar], None]

# `num_warmup` is the number of walkers, within these bounds. Fewer cannot fit a mixture; more
# take memory, so past the upper bound only the climbs keep growing.
_MIN_WALKERS, _MAX_WALKERS = 2 * BLOCK, 32 * BLOCK
_MAX_WALKER_COORDINATES = 2**19


class Fit(NamedTuple):
    """The outcome of warm-up."""

    stream: noise.Stream
    plan: Plan
    trial: Trial
    position: Array
    log_target: Scalar
    coverage: Coverage
    found_mass: Scalar
    has_gradient: Scalar


class NoMassError(ValueError):
    """The density was not finite at any point tried."""


def silently(stage: str, progress: Scalar) -> None:
    """The report that shows nothing."""


def _num_walkers(num_warmup: int, dimension: int, differentiable: bool) -> int:
    # Without gradients, annealing is the only search.
    wanted = min(num_warmup * (1 if differentiable else 2), _MAX_WALKERS)
    blocks = min(-(-wanted // BLOCK), _MAX_WALKER_COORDINATES // (dimension * BLOCK))
    return max(blocks * BLOCK, _MIN_WALKERS)


@light_stage
def _include_best_start(sample: Sample, first: Survey) -> Sample:
    """Without a search, every draw from the reference may have missed the support."""
    missed = ~jnp.isfinite(sample.log_weights).any()
    best = first.starts[jnp.argmax(first.values)]
    return Sample(
        sample.mixture,
        jnp.where(missed, best, sample.positions),
        jnp.where(missed, 0, sample.log_weights),
    )


def _fit(
    stream: noise.Stream,
    density: Density,
    origin: Origin,
    num_warmup: int,
    num_particles: int,
    num_steps: int | None = None,
    report: Report = silently,
) -> Fit:
    d = len(origin.guess)
    walkers = jnp.zeros((_num_walkers(num_warmup, d, density.differentiable), d))
    report("surveying", 0.0)
    first = survey(stream, density, origin, walkers)
    if not is_traced(first) and not first.found_mass:
        raise NoMassError
    target = Tempered(density, first.base, 1.0)

    if num_warmup == 0:
        standard = single_gaussian(jnp.zeros(d), jnp.full(d, origin.beta**0.5), origin.beta)
        stream, sample = weigh(first.stream, density, standard, walkers)
        sample = _include_best_start(sample, first)
        tuning, coverage, poor = INITIAL_TUNING, Coverage(skipped=True), True
    else:
        # Blocks of climbs: about half a climb for each warm-up iteration, and up to six times that.
        min_climbs = max(2, round(num_warmup / 2 / BLOCK))
        found = search(density, origin, first, walkers, min_climbs, 6 * min_climbs, report)
        refined = refine(target, found, first.has_gradient, lambda p: report("refining", p))
        stream, sample, tuning = refined.stream, refined.sample, refined.tuning
        poor = refined.inefficiency > GOOD_INEFFICIENCY
        # Peaks that refine into a good fit have made up for annealing after all.
        blind = negate(first.has_gradient)
        coverage = found.coverage._replace(unfinished=found.coverage.unfinished & (poor | blind))

    report("trying the reference", 0.0)
    piloted = pilot(
        stream, target, sample, tuning, first.has_gradient, poor, num_particles, num_steps
    )
    return Fit(*piloted, coverage, first.found_mass, first.has_gradient)


_fit_as_one_program = functools.partial(jax.jit, static_argnums=(3, 4, 5))(_fit)


def fit(
    stream: noise.Stream,
    density: Density,
    origin: Origin,
    num_warmup: int,
    num_particles: int,
    num_steps: int | None = None,
    report: Report = silently,
) -> Fit:
    """Fit a reference to `density`, and plan draws. `num_steps=None` lets the pilot choose.

    Raises `NoMassError` if the density is finite nowhere. When traced it cannot, and leaves
    `found_mass` false.
    """
    if is_traced(stream, density, origin):
        return _fit_as_one_program(stream, density, origin, num_warmup, num_particles, num_steps)
    return _fit(stream, density, origin, num_warmup, num_particles, num_steps, report)
