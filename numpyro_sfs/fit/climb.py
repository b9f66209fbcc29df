"""Many L-BFGS ascents in lockstep.

SciPy's would evaluate one point at a time, and a line search would make every climb wait for the
slowest. Here an iteration is one batch: a climb whose trial fails tries a shorter step next time,
and a climb that has finished leaves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.problem import Points, Problem

_MEMORY = 8  # pairs of steps and gradient changes, as is usual for L-BFGS
# The fit of each peak takes Newton steps of its own, so not every climb need finish.
_MAX_ITERATIONS, _STRAGGLERS = 150, 0.03
# A climb ends when its next step promises less than this many nats.
_TOLERANCE = 1e-5
# Steps start at this many of the prior's sds, so that a climb stays in the basin where it began.
_FIRST_REACH = 0.01
# A step that is short only because it has not grown yet is no sign of a peak, so it counts more.
_UNGROWN_CREDIT = 1e3
_GROWTH = 3.0  # of the longest step after a success; a failure shrinks it as much
_SUFFICIENT_RISE = 1e-4  # Armijo's usual constant


class Summits(NamedTuple):
    """Where the climbs ended."""

    positions: np.ndarray
    values: np.ndarray
    sds: np.ndarray  # a rough width of the peak there, for each coordinate
    is_optimum: np.ndarray  # not so if a climb had no gradient, or was ended early


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", left, right)[:, None]


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vectors, vectors))


class _Climbs:
    """The climbs that are still going. Steps and gradients are in units of `unit`."""

    def __init__(self, first: Points, unit: np.ndarray) -> None:
        n, d = first.positions.shape
        self.unit, self.here = unit, first._replace(scores=first.scores * unit)
        self.inverse_curvature = np.ones((n, 1))
        self.reach = np.full((n, 1), _FIRST_REACH * d**0.5)
        self.ungrown = np.ones((n, 1), bool)
        # A ring of pairs, in which older ones follow the newest.
        self.newest, (self.steps, self.changes) = 0, np.zeros((2, _MEMORY, n, d))
        self.inverse_products = np.zeros((_MEMORY, n, 1))  # zero for a pair that is not in use

    def keep(self, rows: np.ndarray) -> None:
        self.here = self.here.take(rows)
        self.inverse_curvature, self.reach = self.inverse_curvature[rows], self.reach[rows]
        self.ungrown = self.ungrown[rows]
        self.steps, self.changes, self.inverse_products = (
            memory.compress(rows, axis=1)
            for memory in (self.steps, self.changes, self.inverse_products)
        )

    def _remember(self, is_new: np.ndarray, *newest: np.ndarray) -> None:
        """Turn the ring. Only the few climbs that have no new pair need theirs moved."""
        self.newest, others = (self.newest - 1) % _MEMORY, ~is_new[:, 0]
        memories = self.steps, self.changes, self.inverse_products
        for memory, new in zip(memories, newest, strict=True):
            memory[:, others] = np.roll(memory[:, others], -1, axis=0)
            np.copyto(memory[self.newest], new, where=is_new)

    def next_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The two-loop recursion, and the rise in nats that each step promises."""
        direction, amounts = self.here.scores.copy(), {}
        ages = range(int(self.inverse_products.any(axis=1).sum()))
        for slot in [(self.newest + age) % _MEMORY for age in ages]:
            amounts[slot] = self.inverse_products[slot] * _dot(self.steps[slot], direction)
            direction -= amounts[slot] * self.changes[slot]
        direction *= self.inverse_curvature
        for slot, amount in reversed(amounts.items()):
            undone = self.inverse_products[slot] * _dot(self.changes[slot], direction)
            direction += (amount - undone) * self.steps[slot]
        direction = np.where(np.isfinite(_norm(direction)), direction, self.here.scores)
        direction *= np.minimum(1, self.reach / _norm(direction))
        promise = _dot(direction, self.here.scores) * np.where(self.ungrown, _UNGROWN_CREDIT, 1)
        return direction, promise[:, 0]

    def learn(self, trial: Points) -> None:
        """Move to the trial points that are higher, and update the model of the curvature."""
        trial = trial._replace(scores=trial.scores * self.unit)
        step = (trial.positions - self.here.positions) / self.unit
        change = self.here.scores - trial.scores
        needed = _SUFFICIENT_RISE * _dot(step, self.here.scores)
        rose = ((trial.values - self.here.values)[:, None] > needed) & np.isfinite(_norm(change))
        product = _dot(step, change)
        concave = rose & (product > 0)
        # A pair only teaches where the density is concave; elsewhere forget, and take longer steps.
        self.ungrown = rose & ~concave
        self.inverse_products[:, self.ungrown[:, 0]] = 0
        self._remember(concave, step, change, 1 / product)
        widened = self.inverse_curvature * np.where(rose, _GROWTH, 1)
        self.inverse_curvature = np.where(concave, product / _dot(change, change), widened)
        length = _norm(step)
        self.reach = np.where(rose, np.maximum(self.reach, _GROWTH * length), length / _GROWTH)
        self.here = self.here.updated(rose[:, 0], trial)


def climb(
    problem: Problem, starts: np.ndarray, unit: np.ndarray, arrived: Callable[[Points], np.ndarray]
) -> Summits:
    """Ascend from each start. A climb also ends where `arrived` says that its end is known."""
    climbs, going = _Climbs(problem.at(starts), unit), np.arange(len(starts))
    n, d = starts.shape
    summits = Summits(np.empty((n, d)), np.empty(n), np.empty((n, d)), np.empty(n, bool))
    for iteration in range(_MAX_ITERATIONS + 1):
        summits.positions[going], summits.values[going], _ = climbs.here
        summits.sds[going] = np.sqrt(np.minimum(climbs.inverse_curvature, 1)) * unit
        steps, promise = climbs.next_steps()
        summits.is_optimum[going] = promise <= _TOLERANCE
        goes_on = (promise > _TOLERANCE) & np.isfinite(climbs.here.values) & ~arrived(climbs.here)
        is_late = iteration == _MAX_ITERATIONS or problem.is_spent
        if goes_on.sum() <= _STRAGGLERS * len(starts) or is_late:
            break
        if not goes_on.all():
            climbs.keep(goes_on)
            going, steps = going[goes_on], steps[goes_on]
        climbs.learn(problem.at(climbs.here.positions + steps * unit))
    return summits
