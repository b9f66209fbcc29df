"""The walkers of warm-up, and what they last saw."""

from typing import Any

import jax
import numpy as np

from numpyro_sfs.fit.integers.effort import effort_for
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.integers.tabulate import FIRST_STEP, tabulate
from numpyro_sfs.fit.rounding import unbounded
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort
from numpyro_sfs.moves.integers.walks import NUM_STOPS, Crowd, Pace
from numpyro_sfs.proposals.tables import Tables

# In the metric's units. A longer leapfrog step may suit the bulk, but fails in a narrower tail.
_MAX_STEP = 1.0
# How fast step sizes adapt while they may be far off, and once they are about right.
_FAST, _SLOW = 1.0, 0.2


def stacked(parts: list[Any], size: int) -> Any:
    """Padded with the first."""
    return jax.tree.map(lambda *x: np.stack(x), *parts, *parts[:1] * (size - len(parts)))


def mixture_of(components: list[Tables], weights: np.ndarray, size: int) -> Tables:
    """With unused components up to `size`."""
    log_weights = np.log(np.pad(weights / weights.sum(), (0, size - len(weights))))
    return stacked(components, size)._replace(log_weight=log_weights)


class Walkers:
    """They move as a chain does, all at once, with the help of tables that are fitted to them."""

    def __init__(
        self, problem: IntegerProblem, rng: np.random.Generator, starts: np.ndarray, tables: Tables
    ) -> None:
        self._problem, self._rng, self._grid = problem, rng, problem.grid
        self.paths = starts[:, None]  # (walker, stop, d)
        self.labels, self.values = np.zeros((2, len(starts), 1), int)
        self.plates: list[Plate] = []
        self.components = [tables]
        self.step_sizes = np.array([FIRST_STEP])  # for each component
        self.log_ratios = np.zeros((2, 1))  # at fresh draws of the tables, and at the walkers

    @property
    def effort(self) -> Effort:
        """That which suits what they saw."""
        whole = np.concatenate(self.paths)[:, self._grid.is_whole]
        usual = float(np.median(self.step_sizes[self.labels]))
        return effort_for(self._problem, whole, self.plates, usual)

    def keep(self, walkers: np.ndarray, labels: np.ndarray) -> None:
        """Go on with these, in these components. Some may be named twice."""
        self.paths, self.values = self.paths[walkers], self.values[walkers]
        self.labels = np.broadcast_to(labels[:, None], self.values.shape)
        self.step_sizes = np.full(labels.max() + 1, np.median(self.step_sizes))
        self.components = self.components[:1] * len(self.step_sizes)

    def refit(self, is_counted: np.ndarray | bool = True, fewest: int = 1) -> None:
        """Fit anew each component that has so many of these (walker, stop) points."""
        for label in range(len(self.components)):
            if (is_inside := is_counted & (self.labels == label)).sum() >= fewest:
                self.components[label] = self._tables_of(is_inside)

    def _tables_of(self, is_inside: np.ndarray) -> Tables:
        positions, scores = self.paths[is_inside], np.full_like(self.paths[is_inside], np.nan)
        if self._problem.has_gradient and not self._grid.is_whole.all():
            scores = self._problem.at(positions).scores
        return tabulate(self._grid, self._rng, positions, scores, np.nonzero(is_inside)[0])

    def remember(self, paths: np.ndarray, labels: np.ndarray) -> None:
        """Put earlier stops before those of the last walk, for the tables to be fitted to."""
        self.paths, self.labels = np.hstack([paths, self.paths]), np.hstack([labels, self.labels])

    def walk(self, num_sweeps: int, weights: np.ndarray | None = None) -> None:
        """With no `weights` they are pinned, and each tunes its step anew."""
        problem, components, effort = self._problem, self.components, self.effort
        count, is_pinned = len(self.paths), weights is None
        pace = Pace(num_sweeps, is_pinned, _FAST if is_pinned else _SLOW)
        problem.spend(count * pace.evaluations(effort))
        size = next(size for size in problem.sizes if size >= len(components))
        tables = mixture_of(
            components, np.ones(len(components)) if weights is None else weights, size
        )
        sizes = np.resize(FIRST_STEP if is_pinned else self.step_sizes, size)
        streams = self._rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        crowd = Crowd(streams, self.paths[:, -1], self.labels[:, -1], np.tile(sizes, (count, 1)))
        slots = 2 * len(self._grid.colours)
        plates = stacked(self.plates, slots) if self.plates else problem.blank_plates
        bounds = unbounded(problem.dimension) if problem.bounds is None else problem.bounds
        walked = problem.walk(bounds, tables, plates, effort, crowd, pace)
        self.paths, self.values = walked.positions.astype(float), walked.values.astype(float)
        self.labels = walked.labels
        self.log_ratios = np.stack([walked.fresh_log_ratios, walked.log_ratios]).reshape(2, -1)
        late, sizes = np.arange(NUM_STOPS) >= NUM_STOPS // 2, sizes[: len(components)].copy()
        for label in np.unique(self.labels[:, late]):
            sizes[label] = np.median(walked.step_sizes[(self.labels == label) & late, label])
        self.step_sizes = np.minimum(sizes, _MAX_STEP if problem.has_gradient else np.inf)
