"""Where scouts begin: draws from the prior, varied, and the base density through them."""

import copy
import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.stages import NoMassError

# Starts are also drawn this much nearer to the prior's centre, and this much further from it:
# narrow basins are often near the centre, and data can pull a mode far into the tail.
_NEAR, _FAR = 0.3, 4.0
# Starts around the user's guess lie between this distance and 1, which spans the usual scales.
_CLOSEST_TO_GUESS = 1e-3
# The density counts as nowhere finite after this many starts, tried this many at a time.
MAX_TRIES, _TRIED_AT_ONCE = 16_384, 256
# Screening a point costs one evaluation where an ascent from it costs dozens.
SCREENED_PER_ASCENT = 16
# The 84 % quantile of a standard logistic.
_LOGISTIC_QUANTILE = math.log(84 / 16)


def flat_sd(beta: float) -> float:
    """The spread of the starts on a coordinate that has no proper prior: N(0, 9β)."""
    return 3 * beta**0.5


def filled_in(prior_draws: np.ndarray, beta: float, rng: np.random.Generator) -> np.ndarray:
    """The draws, with such starts wherever the prior gives none."""
    flat = flat_sd(beta) * rng.standard_normal(prior_draws.shape)
    return np.where(np.isfinite(prior_draws), prior_draws, flat)


class Base(NamedTuple):
    """Independent logistics, whose 16 and 84 % quantiles are the prior's, at mean ± sd.

    A uniform prior is logistic in unconstrained coordinates. A Gaussian's thinner tails would
    starve the modes that lie against a bound.
    """

    mean: np.ndarray
    sd: np.ndarray

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The log density."""
        rate = _LOGISTIC_QUANTILE / self.sd
        distance = np.abs(positions - self.mean) * rate
        return np.log(rate).sum() - (distance + 2 * np.log1p(np.exp(-distance))).sum(axis=1)

    def scores(self, positions: np.ndarray) -> np.ndarray:
        """Its gradient."""
        rate = _LOGISTIC_QUANTILE / self.sd
        return -rate * np.tanh((positions - self.mean) * rate / 2)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Independent points."""
        return rng.logistic(self.mean, self.sd / _LOGISTIC_QUANTILE, (size, len(self.sd)))


class Starts:
    """A supply of starting points."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        avoids_wild_points: bool = False,
        valid: Points | None = None,
    ) -> None:
        """Unless some `valid` points are given, looks for them, and may raise `NoMassError`."""
        self.avoids_wild_points = avoids_wild_points
        self.prior = filled_in(problem.prior_draws, problem.beta, rng)
        self._guess = problem.guess.astype(float)
        if problem.bounds is not None:
            low, high = problem.bounds
            # Reflected, since a prior may have most of its mass beyond a bound.
            self.prior = np.where(self.prior > high, 2 * high - self.prior, self.prior)
            self.prior = np.where(self.prior < low, 2 * low - self.prior, self.prior)
        self._ordered = np.sort(self.prior, axis=0)
        low, middle, high = self.quantiles(np.array([0.16, 0.5, 0.84]))
        self.base = Base(middle, np.where(high > low, (high - low) / 2, 1.0))
        # Points at which the density is finite.
        self.valid = self._first_valid(problem, rng) if valid is None else valid

    def without_wild_points(self) -> "Starts":
        """The same, with none moved far out, whence an ascent is long and often ends nowhere."""
        other = copy.copy(self)
        other.avoids_wild_points = True
        return other

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Those of each coordinate's prior, as rows."""
        return self._ordered[(shares * len(self._ordered)).astype(int)]

    def _first_valid(self, problem: Problem, rng: np.random.Generator) -> Points:
        """The highest come first."""
        for _ in range(MAX_TRIES // _TRIED_AT_ONCE):
            tried = problem.at(self.draw(rng, _TRIED_AT_ONCE))
            if finite := np.isfinite(tried.values).sum():
                return tried.take(np.argsort(-tried.values)[:finite])
        raise NoMassError

    @property
    def have_gradients(self) -> bool:
        """Only the higher half counts: far in the tails, a sound gradient can overflow."""
        higher = self.valid.scores[: (self.valid.size + 1) // 2]
        return bool(np.isfinite(higher).all(axis=1).mean() > 0.5)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Half from the prior, and half varied. The first is the guess, if there is one."""
        rows = rng.choice(len(self.prior), size, replace=size > len(self.prior))
        return self._varied(rng, self.prior[rows])

    @staticmethod
    def are_from_prior(size: int) -> np.ndarray:
        """Which rows of a `draw` are not varied."""
        return np.arange(size) % 8 >= 4

    def draw_many(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """The same from the prior's marginals, of which there is no end."""
        ranks = rng.uniform(0, len(self._ordered) - 1, (size, len(self._guess)))
        below, above = (np.take_along_axis(self._ordered, ranks.astype(int) + i, 0) for i in (0, 1))
        return self._varied(rng, below + ranks % 1 * (above - below))

    def _varied(self, rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
        guessed, near, far, unit = (points[kind::8] for kind in range(4))
        for rows in (guessed, near):
            rows[:] = self.base.mean + _NEAR * (rows - self.base.mean)
        if not self.avoids_wild_points:
            far[:] = self.base.mean + _FAR * self.base.sd * rng.standard_normal(far.shape)
        # Unit normals stand in for NumPyro's own default, which suits vague priors.
        unit[:] = rng.standard_normal(unit.shape)
        jitter = _CLOSEST_TO_GUESS ** rng.random((len(guessed), 1))
        jitter[0] = 0
        around = self._guess + jitter * rng.standard_normal(guessed.shape)
        guessed[:] = np.where(np.isnan(around), guessed, around)
        return points


def steepest(problem: Problem, points: np.ndarray, unit: np.ndarray, count: int) -> np.ndarray:
    """Those of the points that lie on the flanks of narrow modes, whose basins can be tiny."""
    positions, values, scores = problem.at(points[: len(points) // count * count])
    # On the flank of a Gaussian of width σ, the squared slope over the depth is 2 / σ².
    steepness = ((scores * unit) ** 2).sum(axis=1) / (1 + values.max() - values)
    steepness = np.where(np.isfinite(steepness + values), steepness, -1).reshape(-1, count)
    # Each start wins among its own share of them, or one steep place would take them all.
    return positions[steepness.argmax(axis=0) * count + np.arange(count)]
