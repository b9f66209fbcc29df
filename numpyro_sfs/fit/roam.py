"""The scout for many dimensions: independent Hamiltonian chains, each with a metric of its own.

There, a hierarchy's peaks lie far from its mass, and an annealed population soon descends from one
walker. A chain settles where the mass is, and stays in the mode that it started near.
"""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.problem import Points, Problem

# A trajectory sheds up to half of the excess energy, so most of these are needed from a far start.
_TRAJECTORIES, _RECORDED, _LEAPFROG_STEPS = 80, 24, 8
# The metric remembers about this many trajectories: it must forget the way in.
_MEMORY = 8
# Lower than for draws, since getting there matters more than each step.
_ACCEPTANCE = 0.7
# Chains are in one mode if no coordinate's means differ by this many sds of their difference, and
# the typical coordinate's by less than one.
_APART = 2.5


class Camp(NamedTuple):
    """Chains that ended in one mode."""

    chains: list[int]
    points: Points  # of the better half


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


def roam(
    problem: Problem, rng: np.random.Generator, here: Points, unit: np.ndarray
) -> list[Points]:
    """Run a chain from each point. Returns where they were on their last trajectories."""
    metrics, steps, records = _Metrics(here, unit), np.full((here.size, 1), 0.1), []
    for trajectory in range(_TRAJECTORIES):
        problem.report("roaming", trajectory / _TRAJECTORIES)
        strides = steps * metrics.sds * rng.uniform(0.5, 1, steps.shape)
        momenta, end = rng.standard_normal(strides.shape), here
        velocity = momenta + strides / 2 * end.scores
        for leap in range(1, _LEAPFROG_STEPS + 1):
            end = problem.at(end.positions + strides * velocity)
            velocity += strides / (2 if leap == _LEAPFROG_STEPS else 1) * end.scores
        gain = end.values - here.values + (momenta**2 - velocity**2).sum(axis=1) / 2
        chances = np.nan_to_num(np.exp(np.minimum(gain, 0)))
        moved = rng.random(here.size) < chances
        here = here.updated(moved, end)
        pace = 2 if trajectory < _TRAJECTORIES // 4 else 0.7
        steps *= np.exp(pace * (chances[:, None] - _ACCEPTANCE))
        metrics.learn(here, moved)
        records.append(here)
        if problem.is_spent and trajectory:
            break
    return records[-_RECORDED:]


def apartness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Above one for different modes. Each argument holds means and variances on its first axis."""
    squares = (first[0] - second[0]) ** 2 / (first[1] + second[1] + 1e-300)
    return np.maximum(squares.max(axis=-1) / _APART**2, squares.mean(axis=-1))


def arrived(records: list[Points], chains: list[int]) -> Points:
    """The records of the better half of some chains. Others may be on their way out of a neck."""
    own = [record.take(chains) for record in records]
    # The log of the mass around each chain: its height, times the volume that its gradients show.
    widths = np.mean([record.scores**2 for record in own], axis=0) ** -0.5
    masses = np.mean([record.values for record in own], axis=0) + np.log(widths).sum(axis=1)
    better = np.argsort(-masses)[: (len(chains) + 1) // 2]
    return Points.joined([record.take(better) for record in own])


def camps(records: list[Points]) -> list[Camp]:
    """Group the chains, closest first. Those that never moved are left out."""
    positions = np.stack([record.positions for record in records])
    groups = [[int(c)] for c in np.flatnonzero((positions.std(axis=0) > 0).all(axis=1))]

    def moments_of(chains: list[int]) -> np.ndarray:
        return np.stack([f(positions[:, chains], axis=(0, 1)) for f in (np.mean, np.var)])

    if not groups:
        return []
    moments = np.stack([moments_of(group) for group in groups], axis=1)
    apart = np.stack([apartness(moments[:, [i]], moments) for i in range(len(groups))])
    np.fill_diagonal(apart, np.inf)
    while apart.min() < 1:
        stays, goes = np.unravel_index(apart.argmin(), apart.shape)
        groups[stays], groups[goes] = groups[stays] + groups[goes], []
        moments[:, stays] = moments_of(groups[stays])
        others = [bool(group) and i != stays for i, group in enumerate(groups)]
        apart[stays] = apart[:, stays] = np.where(
            others, apartness(moments[:, [stays]], moments), np.inf
        )
        apart[goes] = apart[:, goes] = np.inf
    return [Camp(group, arrived(records, group)) for group in groups if group]
