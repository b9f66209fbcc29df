"""Scouts of multistart L-BFGS: many ascents of the density, in lockstep.

They find a mode of any width or weight whose basin they start in, and fail on rings, steps and
funnels. SciPy's L-BFGS would evaluate one point at a time, and a line search would make every
ascent wait for the slowest. Here an iteration is one batch: an ascent whose trial fails tries a
shorter step next time, and one that has finished leaves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.folding import to_the_whole
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.reports import Optima
from numpyro_sfs.fit.search.scout import Mission
from numpyro_sfs.fit.search.starts import SCREENED_PER_ASCENT, steepest

# The Laplace fit of each peak takes Newton steps of its own, so not every ascent need finish.
_STRAGGLERS = 0.03
# Steps start at this many of the prior's sds, so that an ascent stays in the basin where it began.
_FIRST_REACH = 0.01
# A step that is short only because it has not grown yet is no sign of a peak, so it counts more.
_UNGROWN_CREDIT = 1e3
_GROWTH = 3.0  # of the longest step after a success; a failure shrinks it as much
_SUFFICIENT_RISE = 1e-4  # Armijo's usual constant
# This share of the starts are screened, and as many lie where a population has been.
_SPECIAL_STARTS = 3 / 16
# Ascents from the steepest draws of the reference: enough for several to reach each spike.
_SPIKE_ASCENTS = 64


class _Care(NamedTuple):
    """How an ascent is made."""

    memory: int  # pairs of steps and gradient changes
    max_iterations: int
    tolerance: float  # it ends when its next step promises less than this many nats


# The memory that is usual for L-BFGS.
_USUAL = _Care(8, 150, 1e-5)
# A gradient by differences is dearer than any algebra, and no other scout may follow an ascent that
# is cut off. One along a curved valley in 30 dimensions takes about 200 steps.
_ON_DIFFERENCES = _Care(40, 500, 1e-3)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", left, right)[:, None]


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vectors, vectors))


class _Ascents:
    """The ascents that are still going. Steps and gradients are in units of `unit`."""

    def __init__(self, first: Points, unit: np.ndarray, memory: int) -> None:
        n, d = first.positions.shape
        self.unit, self.here = unit, first._replace(scores=first.scores * unit)
        self.inverse_curvature = np.ones((n, 1))
        self.reach = np.full((n, 1), _FIRST_REACH * d**0.5)
        self.ungrown = np.ones((n, 1), bool)
        # A ring of pairs, in which older ones follow the newest.
        self.newest, (self.steps, self.changes) = 0, np.zeros((2, memory, n, d))
        self.inverse_products = np.zeros((memory, n, 1))  # zero for a pair that is not in use

    def keep(self, rows: np.ndarray) -> None:
        self.here = self.here.take(rows)
        self.inverse_curvature, self.reach = self.inverse_curvature[rows], self.reach[rows]
        self.ungrown = self.ungrown[rows]
        self.steps, self.changes, self.inverse_products = (
            memory.compress(rows, axis=1)
            for memory in (self.steps, self.changes, self.inverse_products)
        )

    def _remember(self, is_new: np.ndarray, *newest: np.ndarray) -> None:
        """Turn the ring. Only the few ascents that have no new pair need theirs moved."""
        self.newest, others = (self.newest - 1) % len(self.steps), ~is_new[:, 0]
        memories = self.steps, self.changes, self.inverse_products
        for memory, new in zip(memories, newest, strict=True):
            memory[:, others] = np.roll(memory[:, others], -1, axis=0)
            np.copyto(memory[self.newest], new, where=is_new)

    def next_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The two-loop recursion, and the rise in nats that each step promises."""
        direction, amounts = self.here.scores.copy(), {}
        ages = range(int(self.inverse_products.any(axis=1).sum()))
        for slot in [(self.newest + age) % len(self.steps) for age in ages]:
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


def ascend(
    problem: Problem,
    starts: np.ndarray,
    unit: np.ndarray,
    may_end: Callable[[Points], np.ndarray],
    tolerance: float | None = None,
) -> Optima:
    """Ascend from each start, until it converges or `may_end` says that its end is known."""
    care = _ON_DIFFERENCES if problem.has_differences else _USUAL
    ascents, going = _Ascents(problem.at(starts), unit, care.memory), np.arange(len(starts))
    tolerance = tolerance or care.tolerance
    n, d = starts.shape
    ends = Optima(
        np.empty((n, d)), np.empty(n), np.empty((n, d)), np.empty(n, bool), np.full(n, -1)
    )
    for iteration in range(care.max_iterations + 1):
        ends.positions[going], ends.values[going], _ = ascents.here
        ends.sds[going] = np.sqrt(np.minimum(ascents.inverse_curvature, 1)) * unit
        steps, promise = ascents.next_steps()
        ends.has_converged[going] = promise <= tolerance
        goes_on = (promise > tolerance) & np.isfinite(ascents.here.values) & ~may_end(ascents.here)
        is_late = iteration == care.max_iterations or problem.budget.is_spent
        if goes_on.sum() <= _STRAGGLERS * len(starts) or is_late:
            break
        if not goes_on.all():
            ascents.keep(goes_on)
            going, steps = going[goes_on], steps[goes_on]
        ascents.learn(problem.at(ascents.here.positions + steps * unit))
    return ends


def from_these(mission: Mission, starts: np.ndarray) -> Optima:
    """Ascents that end early on the slope of a known peak."""
    mission.problem.show_progress("optimising", 0.0)
    is_known = mission.table.peaks.is_on_a_known_slope
    return ascend(mission.problem, starts, mission.starts.base.sd, is_known)


def from_plain_starts(mission: Mission) -> Optima:
    """Ascents from the prior and the user's guess alone."""
    return from_these(mission, mission.starts.draw(mission.rng, mission.size))


def _steep_starts(mission: Mission, count: int) -> np.ndarray:
    problem, rng, starts, size, _, _ = mission
    # The steepest points are the wildest.
    each = 1 if starts.avoids_wild_points else SCREENED_PER_ASCENT
    return steepest(problem, starts.draw_many(rng, each * size), starts.base.sd, count)


def from_varied_starts(
    mission: Mission, screen: Callable[[Mission, int], np.ndarray] = _steep_starts
) -> Optima:
    """Mostly from plain starts; some that `screen` picks, and some where populations have been."""
    _, rng, starts, size, table, _ = mission
    screened = screen(mission, few := int(_SPECIAL_STARTS * size))
    visited, visitors = table.visited()
    rows = rng.choice(len(visited), few if len(visited) else 0)
    plain = starts.draw(rng, size - len(screened) - len(rows))
    if not table.num_scouts:
        plain[1] = starts.valid.positions[0]
    ends = from_these(mission, np.concatenate([visited[rows], screened, plain]))
    # Otherwise every scout could inherit one walker's luck.
    ends.lenders[: len(rows)] = visitors[rows]
    return ends._replace(num_from_prior=int(starts.are_from_prior(len(plain)).sum()))


def from_the_reference(mission: Mission) -> Optima:
    """From the steepest of `size` draws of the fit, for spikes that stand on a known mode."""
    assert mission.known is not None
    drawn = mixtures.draw(mission.rng, mission.known.mixture, mission.size, with_tails=True)
    drawn = to_the_whole(mission.table.problem, drawn)
    return from_these(
        mission, steepest(mission.problem, drawn, mission.starts.base.sd, _SPIKE_ASCENTS)
    )
