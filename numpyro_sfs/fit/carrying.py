"""Plan the carried jumps of `moves/carry.py`, by trying them between the fit's regions.

The work of jumps to and fro also gives the regions' masses, which fresh points may underrate.
"""

import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.fit.numerics.moves import Phase, Tempered, leapfrog
from numpyro_sfs.fit.numerics.weights import normalized, resample
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refine.held_out import JUDGED_SHARE
from numpyro_sfs.fit.refine.refined import Refined
from numpyro_sfs.moves.carry import Carry, blend
from numpyro_sfs.moves.short_trajectories import MEAN_STEP_FRACTION
from numpyro_sfs.proposals.reference import Reference, log_sum

# Jumps are made longer until this share of them is accepted. Past the last, more tries do better.
_STEP_CHOICES, _GOOD_RATE = (0, 3, 6, 12, 24, 48), 0.45
# Jumps that are tried each way between the heaviest region and each other: a rate to a tenth.
_NUM_TRIED = 32
# A draw tries until this much correlation between its modes is left, within this many tries.
_GOOD_LAG, _MAX_TRIES = 0.25, 8
# A walk across steps is accepted about one time in four, so each such coordinate gets this many.
_STEPPED_TRIES = 8
# A mass is taken from the works if they give it to this many nats.
_MAX_ERROR = 0.7


class Carried(NamedTuple):
    """A plan, the reference that it is for, and how it should go."""

    carry: Carry
    reference: Reference
    rate: float  # how often a draw changes region, if one is offered, where that is rarest
    has_weighed: bool  # every region


def _gains(
    problem: Problem,
    rng: np.random.Generator,
    reference: Reference,
    plan: Carry,
    starts: Points,
    ends: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The log odds of jumps from some regions to others, were those equally heavy."""
    members = [np.where(plan.regions[:, None] == x, 0, -np.inf) for x in ends]
    frames = [
        mixtures.Frames(reference, mixtures.draw_labels(rng, x + reference.log_weights[:, None]))
        for x in members
    ]

    def log_mass(points: Points, side: int) -> np.ndarray:
        terms = mixtures.log_terms(reference, points.positions, with_tails=True)
        volumes = frames[side].log_volumes(points.positions) + frames[side].log_dets
        return points.values + log_sum(terms + members[side]) - log_sum(terms) + volumes

    def at(place: np.ndarray) -> list[Points]:
        return [problem.at(frame.color(place)) for frame in frames]

    def force(both: list[Points], _: np.ndarray, step: int) -> np.ndarray:
        before, after = (
            frame.whiten_score(x.positions, Tempered().scores(x))
            for frame, x in zip(frames, both, strict=True)
        )
        return problem.is_smooth * (before + blend(step, plan.num_steps) * (after - before))

    place = frames[0].whiten(starts.positions)
    first = rng.standard_normal(place.shape) * problem.is_smooth
    sizes = plan.step_size * rng.uniform(0.5, 1, (starts.size, 1))
    both, _, momentum = leapfrog(at, force, Phase(at(place), place, first), sizes, plan.num_steps)
    gains = log_mass(both[1], 1) - log_mass(starts, 0) + (first**2 - momentum**2).sum(axis=1) / 2
    return np.where(np.isfinite(gains), gains, -np.inf)


def plan_carrying(
    problem: Problem,
    rng: np.random.Generator,
    refined: Refined,
    reference: Reference,
    may_flow: bool,
) -> Carried:
    """The shortest jumps that work. The reference is the refined mixture, with any weights."""
    pool, regions, reference = refined.pool, refined.pool.regions(), reference.aligned()
    masses = np.bincount(regions, pool.masses)
    fewest = 1 if problem.is_stepped is None else _STEPPED_TRIES * int(problem.is_stepped.sum())
    plan = Carry(regions, fewest, 0, refined.steps.step_size * MEAN_STEP_FRACTION)
    if len(masses) == 1:
        return Carried(plan, reference, 1.0, False)
    others = np.delete(np.arange(len(masses)), masses.argmax())
    pairs = np.c_[np.full_like(others, masses.argmax()), others]
    weights = (pool.weights * pool.shares[regions == x].sum(axis=0) + 1e-300 for x in pairs.flat)
    starts = pool.points.take(np.concatenate([resample(rng, x, _NUM_TRIED) for x in weights]))
    ends = np.repeat(pairs, _NUM_TRIED), np.repeat(pairs[:, ::-1], _NUM_TRIED)
    for num_steps in _STEP_CHOICES if may_flow else _STEP_CHOICES[:1]:
        plan, log_masses = plan.replace(num_steps=num_steps), np.log(masses / masses.max())
        gains = _gains(problem, rng, reference, plan, starts, ends).reshape(-1, 2, _NUM_TRIED)
        odds, errors = np.array([bennett(there, -back) for there, back in gains]).T
        log_masses[others] = odds = np.where(errors < _MAX_ERROR, odds, log_masses[others])
        rates = np.exp(np.minimum(gains - np.c_[odds, -odds][..., None], 0)).mean(axis=(1, 2))
        # One that has not been weighed could be heavy, unless even jumps from it say otherwise.
        bounds = np.where(errors < _MAX_ERROR, odds, -np.median(gains[:, 1], axis=1))
        matters = bounds > math.log(JUDGED_SHARE)
        if (rate := rates[matters].min(initial=1)) > _GOOD_RATE or problem.budget.is_overdrawn:
            break
    tries = math.ceil(math.log(_GOOD_LAG) / math.log1p(-np.clip(rate, 1e-3, 0.99)))
    plan = plan.replace(num_tries=max(min(tries, _MAX_TRIES), fewest))
    log_weights = np.log(pool.masses * (normalized(log_masses) / masses)[regions] + 1e-300)
    has_weighed = bool((errors < _MAX_ERROR)[matters].all())
    rate = float(1 - (1 - rate) ** plan.num_tries)
    return Carried(plan, reference.with_weights(log_weights), rate, has_weighed)
