"""The usual search for modes, in the real coordinates while the whole ones are held."""

import contextlib
from collections.abc import Callable

import numpy as np

from numpyro_sfs.core.space import IMPOSSIBLE
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import Coverage, Fit
from numpyro_sfs.fit.stages import NoMassError, optional

# With more real coordinates than this, that search would take longer than all the rest.
_MAX_DIMENSION = 64


FitOfReals = Callable[[Problem, np.random.Generator, Request], Fit]


def _fit_at(
    problem: IntegerProblem,
    rng: np.random.Generator,
    fit: FitOfReals,
    held: np.ndarray,
    num_warmup: int,
) -> tuple[np.ndarray, Fit]:
    is_real = ~problem.grid.is_whole

    def completed(real: np.ndarray) -> np.ndarray:
        positions = np.tile(held, (len(real), 1))
        positions[:, is_real] = real
        return positions

    def evaluate(real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, values, scores = problem.at(completed(real))
        return np.where(values > IMPOSSIBLE / 2, values, -np.inf), scores[:, is_real]

    given = problem.derived(evaluate, is_real)
    given.cost, given.has_open_loop = problem.cost, problem.has_open_loop
    found = fit(given, rng, Request(num_warmup, looks_for_structure=False, is_traced=True))
    return completed(found.plan.reference.centres()[np.argsort(-found.masses)]), found


def real_modes(
    problem: IntegerProblem,
    rng: np.random.Generator,
    fit: FitOfReals,
    walkers: np.ndarray,
    num_warmup: int,
) -> tuple[np.ndarray, Coverage]:
    """Starts for more walkers, from the positions of those that there are, the highest first."""
    grid = problem.grid
    if not 0 < (~grid.is_whole).sum() <= _MAX_DIMENSION or problem.is_costly:
        return walkers[:0], Coverage()
    # A term that is switched off shows no mode, so as many as will do are switched on.
    totals = walkers[: len(walkers) // 2, grid.is_whole].sum(axis=1)
    starts, coverage = [walkers[:0]], Coverage()
    for row in sorted({0, int(totals.argmax())}):
        with (
            optional(problem, "the search of the real coordinates"),
            contextlib.suppress(NoMassError),
        ):
            centres, found = _fit_at(problem, rng, fit, walkers[row], num_warmup)
            starts.append(centres)
            coverage = coverage if row else found.coverage
    ranks = np.concatenate([np.arange(len(x)) for x in starts])
    return np.concatenate(starts)[np.argsort(ranks, kind="stable")], coverage
