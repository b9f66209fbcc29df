"""Scouts for many dimensions: independent chains of HMC, each with a metric of its own.

There, a hierarchy's peaks lie far from its mass, and a population of SMC soon descends from one
walker. A chain settles where the mass is, and stays in the mode that it started near.
"""

import numpy as np

from numpyro_sfs.fit.numerics.moves import Phase, Tempered, across_steps, adapted, leapfrog
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.reports import Chains
from numpyro_sfs.fit.search.scout import Mission
from numpyro_sfs.moves.carry import STRIDES

# A trajectory sheds up to half of the excess energy, so most of these are needed from a far start.
_TRAJECTORIES, _RECORDED, _LEAPFROG_STEPS = 80, 24, 8
# The metric remembers about this many trajectories: it must forget the way in.
_MEMORY = 8
# Lower than for draws, since getting there matters more than each step.
_ACCEPTANCE = 0.7
# Step sizes follow their rate at these speeds: on the first quarter of the way in, and after it.
_SPEEDS = 2.0, 0.7
# This share of the chains start as NUTS does, however low that is. The highest starts lie in a
# funnel's neck, and a chain gets into one far sooner than out of it.
_SHARE_AS_NUTS, _NUTS_RADIUS = 0.25, 2.0
# Chains start from this many of the scans' ends at most, and this many sds from each.
_MAX_SCANNED, _JITTER = 96, 0.1


class _Metrics:
    """Each chain's sds, as the geometric mean of what its positions and its gradients say."""

    def __init__(self, first: Points, unit: np.ndarray) -> None:
        self.sds = np.minimum(np.sqrt(unit / (np.abs(first.scores) + 1e-300)), unit)
        self._means = np.stack([first.positions, first.scores])
        self._variances = np.stack([self.sds**2, self.sds**-2]) / _MEMORY**2

    def learn(self, points: Points, moved: np.ndarray) -> None:
        deviations = np.stack([points.positions, points.scores]) - self._means
        rate = moved[:, None] / _MEMORY
        self._means += rate * deviations
        self._variances = (1 - rate) * (self._variances + rate * deviations**2)
        # Gradients fall by orders of magnitude on the way in, and the old ones would linger.
        recent = (points.scores * self.sds) ** 2
        excess = (self._variances[1] * self.sds**2).mean(axis=1) / (_MEMORY * recent.mean(axis=1))
        stale = excess > 1
        self._means[:, stale] = points.positions[stale], points.scores[stale]
        self._variances[:, stale] /= excess[stale, None] * _MEMORY
        sds = (self._variances[0] / self._variances[1]) ** 0.25
        self.sds = np.where(np.isfinite(sds), np.clip(sds, self.sds / 2, self.sds * 2), self.sds)


def _trajectory(problem: Problem, start: Phase, sds: np.ndarray, step_sizes: np.ndarray) -> Phase:
    def at(place: np.ndarray) -> Points:
        return problem.at(start.points.positions + sds * problem.is_smooth * place)

    return leapfrog(at, lambda points, *_: sds * points.scores, start, step_sizes, _LEAPFROG_STEPS)


def from_these(mission: Mission, here: Points, unit: np.ndarray | None = None) -> Chains:
    """A chain from each point, whose first metric has the sds `unit`, or else the prior's."""
    problem, rng, records = mission.problem, mission.rng, list[Points]()
    unit = mission.starts.base.sd if unit is None else unit
    metrics, steps = _Metrics(here, unit), np.full((here.size, 1), 0.1)
    for count in range(_TRAJECTORIES):
        problem.show_progress("running chains", count / _TRAJECTORIES)
        sizes, momenta = (
            steps * rng.uniform(0.5, 1, steps.shape),
            rng.standard_normal(metrics.sds.shape),
        )
        end, _, velocity = _trajectory(
            problem, Phase(here, 0 * momenta, momenta), metrics.sds, sizes
        )
        gain = end.values - here.values + (momenta**2 - velocity**2).sum(axis=1) / 2
        chances = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        moved = rng.random(here.size) < chances
        here = here.updated(moved, end)
        if problem.is_stepped is not None:
            here = across_steps(problem, rng, Tempered(), here, mission.starts.base.sd / STRIDES[1])
        steps = adapted(steps, chances[:, None], _ACCEPTANCE, _SPEEDS[count >= _TRAJECTORIES // 4])
        metrics.learn(here, moved)
        records.append(here)
        if problem.budget.is_spent and count:
            break
    return Chains(records[-_RECORDED:])


def from_plain_starts(mission: Mission) -> Chains:
    """Chains from the prior and the user's guess alone."""
    return from_these(mission, mission.problem.at(mission.starts.draw(mission.rng, mission.size)))


def from_scans(mission: Mission) -> Chains | None:
    """`size` chains from each place that a scan has found and no Laplace fit describes."""
    problem, rng, _, size, table, _ = mission
    if (ends := table.scans.unsettled(table.peaks)) is None:
        return None
    ends = ends.take(np.repeat(np.argsort(-ends.values)[:_MAX_SCANNED], size))
    starts = ends.positions + _JITTER * ends.sds * rng.standard_normal(ends.sds.shape)
    return from_these(mission, problem.at(starts), ends.sds)._replace(lenders=ends.lenders)


def from_peaks(mission: Mission) -> Chains | None:
    """`size` chains from each of the `unvisited_peaks`, which keep the credit of its ascents."""
    problem, rng, _, size, table, _ = mission
    if not (peaks := table.unvisited_peaks()):
        return None
    shape = size, problem.dimension
    starts = np.vstack([x.gaussian.color(_JITTER * rng.standard_normal(shape)) for x in peaks])
    sds = np.repeat([x.gaussian.scale.sds() for x in peaks], size, axis=0)
    lenders = [[*rng.permutation(list(x.hits.elements())), *[-1] * size][:size] for x in peaks]
    return from_these(mission, problem.at(starts), sds)._replace(lenders=np.ravel(lenders))


def from_high_starts(mission: Mission) -> Chains:
    """Some chains from where NUTS would start, and the rest from the higher of the usual starts."""
    problem, rng, starts, size, _, _ = mission
    shape = int(_SHARE_AS_NUTS * size), problem.dimension
    as_nuts = rng.uniform(-_NUTS_RADIUS, _NUTS_RADIUS, shape)
    tried = problem.at(np.concatenate([as_nuts, starts.draw(rng, 2 * size)]))
    if mission.table.settled_chains() is None:
        tried = Points.joined([tried, starts.valid.take([0])])
    # From the lower half of the other starts, a chain would not arrive in time.
    heights = np.where(np.arange(tried.size) < len(as_nuts), np.inf, tried.values)
    heights[~np.isfinite(tried.values + tried.scores.sum(axis=1))] = -np.inf
    rows = np.argsort(-heights)[:size]
    from_prior = np.isin(rows - len(as_nuts), np.flatnonzero(starts.are_from_prior(2 * size)))
    return from_these(mission, tried.take(rows))._replace(num_from_prior=int(from_prior.sum()))
