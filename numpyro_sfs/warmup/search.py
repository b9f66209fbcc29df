"""Look for every mode: climb, anneal, and climb again while that finds something new."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.diffusion.guided import Tuning
from numpyro_sfs.mixture.scales import MAX_DENSE_DIMENSION
from numpyro_sfs.staging import Scalar, negate, select, when, while_loop
from numpyro_sfs.warmup import walkers as population
from numpyro_sfs.warmup.anneal import Annealed, Effort, anneal
from numpyro_sfs.warmup.climb import climb
from numpyro_sfs.warmup.join import Sample, join
from numpyro_sfs.warmup.peaks import Peaks, capacity, collect, no_peaks, prune
from numpyro_sfs.warmup.scout import choose_starts
from numpyro_sfs.warmup.start import Origin, Survey
from numpyro_sfs.warmup.tally import NOTABLE_SHARE, mean_efficiency, tally_peaks

# Peaks whose Gaussians keep this share of effective points need no help from annealing.
_GOOD_EFFICIENCY = 0.3
# With this share, refining starts without local moves, and adds them if it finds the fit poor.
_GAUSSIAN_EFFICIENCY = 0.7
# With this share of the slots taken, rare peaks mean that there are too many, not too few climbs.
_CROWDED = 0.9

# When climbing has fitted the target well, annealing only looks for what gradients cannot see.
_INSURANCE = Effort(30, final_rounds=1, moves_per_round=0.5, max_sweeps=2, may_correct=False)
_WITH_GRADIENT = Effort(150, final_rounds=2, moves_per_round=1.0, max_sweeps=3, may_correct=True)
# In hundreds of dimensions a sweep is dear, and annealing serves only to reach the typical set.
_BRIEF = Effort(40, final_rounds=1, moves_per_round=0.5, max_sweeps=1, may_correct=True)
_ALONE = Effort(300, final_rounds=6, moves_per_round=1.5, max_sweeps=6, may_correct=False)
# In few dimensions rounds are cheap, and small rises let clusters follow a mode that drifts, as
# one against a bound does.
_GENTLE, _MAX_GENTLE_DIMENSION = _ALONE._replace(kept_share=0.85), 5


class Coverage(NamedTuple):
    """Signs that the search may have missed something."""

    rare_mass: Scalar = 0.0  # the share of mass in peaks that few climbs, and no annealing, reached
    crowded: Scalar = False  # there were more peaks than slots
    unfinished: Scalar = False  # annealing fell short, and climbing did not make up for it
    skipped: Scalar = False


class Found(NamedTuple):
    """The outcome of the search."""

    stream: noise.Stream
    sample: Sample
    tuning: Tuning
    coverage: Coverage
    nearly_gaussian: Scalar = False  # each mode is


def search(
    density: Density,
    origin: Origin,
    survey: Survey,
    walkers: Array,
    min_climbs: int,
    max_climbs: int,
    report: Callable[[str, Scalar], None],
) -> Found:
    """A mixture over all the mass that was found. Climbs are counted in blocks."""
    base, stream = survey.base, survey.stream
    alone = _GENTLE if walkers.shape[1] <= _MAX_GENTLE_DIMENSION else _ALONE

    def add_peaks(stream: noise.Stream, peaks: Peaks, starts: Array) -> tuple[noise.Stream, Peaks]:
        return collect(stream, density, peaks, climb(density, starts, base), base, walkers)

    def temper(stream: noise.Stream, effort: Effort) -> Annealed:
        return anneal(
            stream, density, survey, walkers, origin.beta, effort, lambda p: report("annealing", p)
        )

    def annealing_alone(annealed: Annealed) -> Found:
        equal = jnp.zeros(len(walkers), walkers.dtype)
        sample = Sample(annealed.mixture, annealed.positions, equal)
        coverage = Coverage(unfinished=annealed.power < 1)
        return Found(annealed.stream, sample, annealed.tuning, coverage)

    if not density.differentiable:
        return annealing_alone(temper(stream, alone))

    report("climbing", 0.0)
    peaks = no_peaks(base, origin.beta)
    stream, peaks = when(
        survey.has_gradient, lambda c: add_peaks(c[0], c[1], survey.starts), (stream, peaks)
    )
    fitted_well = mean_efficiency(peaks) > _GOOD_EFFICIENCY
    thorough = _WITH_GRADIENT if walkers.shape[1] <= MAX_DENSE_DIMENSION else _BRIEF
    effort = select(survey.has_gradient, select(fitted_well, _INSURANCE, thorough), alone)
    annealed = temper(stream, effort)
    values, _ = population.evaluate(density, annealed.positions)

    def climb_again(carry: tuple) -> tuple:
        stream, peaks, before, _, blocks = carry
        report("climbing", blocks / max_climbs)
        stream, starts = choose_starts(stream, density, origin, base, annealed)
        stream, peaks = add_peaks(stream, peaks, starts)
        tally = tally_peaks(peaks, annealed, values)
        promising = (tally.number != before.number) | (tally.rare_mass > NOTABLE_SHARE)
        has_room = peaks.mixture.count < capacity(peaks)
        return stream, peaks, tally, (promising & has_room) | (blocks + 1 < min_climbs), blocks + 1

    def with_peaks(so_far: Found) -> Found:
        stream, found, tally, _, _ = while_loop(
            lambda c: c[3] & (c[4] < max_climbs),
            climb_again,
            (annealed.stream, peaks, tally_peaks(peaks, annealed, values), True, 1),
        )
        found = prune(found, tally.redundant)
        stream, sample = join(stream, density, found, annealed, values)
        coverage = Coverage(
            tally.rare_mass,
            (found.mixture.count > _CROWDED * capacity(found)) & (tally.rare_mass > NOTABLE_SHARE),
            (annealed.power < 1) & negate(fitted_well),
        )
        nearly_gaussian = mean_efficiency(found) > _GAUSSIAN_EFFICIENCY
        return Found(stream, sample, so_far.tuning, coverage, nearly_gaussian)

    return when(survey.has_gradient, with_peaks, annealing_alone(annealed))
