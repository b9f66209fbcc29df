"""Climbs without gradients, on finite differences, for the modes that tempering has lost.

Tempering loses a mode that is narrower than the rest: in ten dimensions, half the width is a
thousandth of the walkers until it is too late. Such a mode is high, and its basin is still wide.
"""

import numpy as np

from numpyro_sfs.fit.climb import Summits, climb
from numpyro_sfs.fit.finds import MARGIN
from numpyro_sfs.fit.peaks import Ascents, Peak, Peaks
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refine import Refiner
from numpyro_sfs.fit.starts import SCREENED_PER_CLIMB, Starts, steepest
from numpyro_sfs.fit.weights import resample

# Climbs and probes together take at most this many times the climbs' budget.
OVERDRAFT = 2
# A difference spans this many sds of the known mass, so modes ten times narrower are still seen.
_STEP = 0.01
# Climbs go in waves, so that some finish even where each takes many steps. On a Gaussian slope one
# takes about this many.
_WAVES, _USUAL_ITERATIONS = 4, 12
# Smaller waves would leave workers idle.
_MIN_WAVE = 4
# Of the neighbours that are evaluated at once: about 100 MB.
_MAX_COORDINATES = 2**22
# The lowest of this many draws is as low as a mode that matters, and is no wider, could be.
_TYPICAL_DRAWS = 256


def _with_differences(problem: Problem, sds: np.ndarray, top: float, limit: float) -> Problem:
    """The same density with a gradient. Past `limit` evaluations it is zero, and costs nothing."""
    d = problem.dimension

    def evaluate(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = np.full(len(positions), -np.inf), np.full(positions.shape, np.nan)
        if problem.evaluations + len(positions) * (d + 1) <= limit:
            values = problem.at(positions).values
        finite, size = np.flatnonzero(np.isfinite(values)), max(_MAX_COORDINATES // d**2, 1)
        for rows in (finite[i : i + size] for i in range(0, len(finite), size)):
            here = positions[rows].astype(float)
            # Further down, values are rounded more coarsely, and the peak is further away.
            steps = _STEP * sds * np.sqrt(1 + np.maximum(top - values[rows, None], 0))
            steps = np.maximum(steps, 8 * problem.epsilon * np.abs(here))
            near = problem.at((here[:, None] + steps[:, None] * np.eye(d)).reshape(-1, d))
            steps = np.einsum("nii->ni", near.positions.reshape(-1, d, d)) - here
            scores[rows] = (near.values.reshape(-1, d) - values[rows, None]) / steps
        return values, scores

    return Problem(evaluate, problem.prior_draws, problem.guess, problem.beta, has_gradient=True)


def grope(
    problem: Problem,
    rng: np.random.Generator,
    starts: Starts,
    refiner: Refiner,
    scouts: range,
    budget: float,
) -> tuple[list[Peak], bool]:
    """The high peaks that the mixture lacks, from climbs of about `budget` evaluations.

    Also returns whether some were still to be weighed when the evaluations ran out.
    """
    d, begun, pool = problem.dimension, problem.evaluations, refiner.pool
    typical = pool.points.values[resample(rng, pool.weights, _TYPICAL_DRAWS)]
    sds = refiner.trial.mixture.component(pool.masses.argmax()).scale.sds()
    sloped = _with_differences(problem, sds, typical.max(), begun + OVERDRAFT * budget)

    def is_known(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        return refiner.excess(positions, values) < MARGIN

    def ends(points: Points) -> np.ndarray:
        is_late = problem.evaluations > begun + budget
        return is_late | ((points.values > typical.min()) & is_known(*points[:2]))

    # A wave has this many plain starts, and as many screened ones.
    size = budget / (_WAVES * (2 * _USUAL_ITERATIONS + SCREENED_PER_CLIMB) * (d + 1))
    size = max(int(size), _MIN_WAVE)
    unit, waves = starts.base.sd, list[Summits]()
    # Where the density is mostly flat or zero, climbs end at once, and more would not help.
    while problem.evaluations < begun + budget and len(waves) < 2 * _WAVES:
        screened = steepest(sloped, starts.draw_many(rng, SCREENED_PER_CLIMB * size), unit, size)
        waves.append(climb(sloped, np.concatenate([starts.draw(rng, size), screened]), unit, ends))
    positions, values, widths, is_optimum = map(np.concatenate, zip(*waves, strict=True))
    is_news = (values > typical.min()) & ~is_known(positions, values)
    peaks = Peaks(sloped, starts.base)
    owners = rng.choice(scouts, len(values))
    summits = Summits(positions, np.where(is_news, values, -np.inf), widths, is_optimum)
    peaks.collect(rng, Ascents(summits, owners, len(scouts)))
    news = [p for p in peaks.heavy() if not is_known(p.gaussian.mean[None], np.array(p.height))]
    return news, bool(news) and not all(np.isfinite(p.log_mass) for p in peaks.probed)
