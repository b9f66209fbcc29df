"""Scouts of L-BFGS on finite differences, for the modes that tempering has lost.

Tempering loses a mode that is narrower than the rest: in ten dimensions, half the width is a
thousandth of the walkers until it is too late. Such a mode is high, and its basin is still wide.
"""

import numpy as np

from numpyro_sfs.fit.folding import from_the_whole
from numpyro_sfs.fit.numerics.weights import resample
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.known import MARGIN
from numpyro_sfs.fit.search.lbfgs import ascend
from numpyro_sfs.fit.search.reports import Optima
from numpyro_sfs.fit.search.scout import Mission
from numpyro_sfs.fit.search.starts import SCREENED_PER_ASCENT, steepest

# The ascents get this share of the evaluations that the fit has taken so far.
_SHARE = 0.25
# With their Laplace fits they may take this many times as much.
_OVERDRAFT = 2
# A difference spans this many sds of the known mass, so modes ten times narrower are still seen.
_STEP = 0.01
# Ascents go in waves, so that some finish even where each takes many steps. On a Gaussian slope one
# takes about this many.
_WAVES, _USUAL_ITERATIONS = 4, 12
# Smaller waves would leave workers idle.
_MIN_WAVE = 4
# Of the neighbours that are evaluated at once: about 100 MB.
_MAX_COORDINATES = 2**22
# The lowest of this many draws is as low as a mode that matters, and is no wider, could be.
_TYPICAL_DRAWS = 256


def with_differences(problem: Problem, sds: np.ndarray, top: float, limit: float) -> Problem:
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


def from_these(mission: Mission, given: Points | None = None) -> Optima | None:
    """Ascents that end early wherever the fit already knows the mass.

    They start at the highest of the `given` points, or else all over the prior.
    """
    problem, rng, starts, _, table, known = mission
    assert known is not None
    d, begun, budget = problem.dimension, problem.evaluations, _SHARE * problem.evaluations
    if not problem.budget.grants(_OVERDRAFT * budget):
        return None
    problem.show_progress("optimising", 1.0)
    typical = known.points.values[resample(rng, known.weights, _TYPICAL_DRAWS)]
    sds = known.mixture.component(known.mixture.log_weights.argmax()).scale.sds()
    limit = begun + _OVERDRAFT * budget
    sloped = with_differences(problem, sds, typical.max(), limit)

    def may_end(points: Points) -> np.ndarray:
        positions, values, _ = from_the_whole(table.problem, rng, points)
        is_known = (values > typical.min()) & (known.excess(positions, values) < MARGIN)
        return is_known | (problem.evaluations > begun + budget)

    # A wave has this many plain starts, and as many screened ones.
    size = budget / (_WAVES * (2 * _USUAL_ITERATIONS + SCREENED_PER_ASCENT) * (d + 1))
    size = max(int(size), _MIN_WAVE)
    unit, waves = starts.base.sd, list[Optima]()
    # Where the density is mostly flat or zero, ascents end at once, and more would not help.
    while given is None and problem.evaluations < begun + budget and len(waves) < 2 * _WAVES:
        screened = steepest(sloped, starts.draw_many(rng, SCREENED_PER_ASCENT * size), unit, size)
        waves.append(ascend(sloped, np.vstack([starts.draw(rng, size), screened]), unit, may_end))
    if given is not None:
        highest = given.positions[np.argsort(-given.values)[: _WAVES * size]]
        waves.append(ascend(sloped, highest, unit, may_end))
    ends = Optima(*(np.concatenate([wave[i] for wave in waves]) for i in range(5)))  # type: ignore[arg-type]
    left = limit - problem.evaluations

    def differentiate(fitted: Problem) -> Problem:
        return with_differences(fitted, sds, typical.max(), fitted.evaluations + left)

    # A low end is an unfinished ascent, and not worth a Laplace fit.
    is_high = from_the_whole(table.problem, rng, Points(*ends[:2], ends.sds)).values > typical.min()
    return ends._replace(
        values=np.where(is_high, ends.values, -np.inf), differentiate=differentiate
    )
