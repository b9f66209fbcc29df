"""The usual search for modes, in the real coordinates while the whole ones are held."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.core.space import is_possible
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import Fit
from numpyro_sfs.fit.stages import NoMassError, optional

# Under a cap, each search may take this share of what is left.
_SHARE_OF_A_CAP = 0.2

FitOfReals = Callable[[Problem, np.random.Generator, Request], Fit]


class Scouted(NamedTuple):
    """What the searches found."""

    starts: np.ndarray  # for more walkers, the heaviest first
    first: Fit | None  # that at the highest walker's whole coordinates


def _fit_at(
    problem: Problem, rng: np.random.Generator, fit: FitOfReals, held: np.ndarray, num_warmup: int
) -> tuple[np.ndarray, Fit]:
    is_real = ~problem.is_whole

    def completed(real: np.ndarray) -> np.ndarray:
        positions = np.tile(held, (len(real), 1))
        positions[:, is_real] = real
        return positions

    def evaluate(real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, values, scores = problem.at(completed(real))
        return np.where(is_possible(values), values, -np.inf), scores[:, is_real]

    given, rounding = problem.derived(evaluate, is_real), problem.cancellation
    given.cost, given.has_open_loop = problem.cost, problem.has_open_loop
    given.budget.cap = _SHARE_OF_A_CAP * (problem.budget.cap - problem.evaluations)
    if rounding is not None:
        given.cancellation = lambda real: rounding(completed(real).astype(real.dtype))
    found = fit(given, rng, Request(num_warmup, looks_for_structure=False, is_traced=True))
    return completed(found.plan.reference.centres()[np.argsort(-found.masses)]), found


def real_modes(
    problem: Problem,
    rng: np.random.Generator,
    fit: FitOfReals,
    walkers: np.ndarray,
    num_warmup: int,
) -> Scouted:
    """From the positions of the walkers that there are, the highest first."""
    # A term that is switched off shows no mode, so as many as will do are switched on.
    totals = walkers[: len(walkers) // 2, problem.is_whole].sum(axis=1)
    starts, first = [walkers[:0]], None
    for row in sorted({0, int(totals.argmax())}):
        with (
            optional(problem, "the search of the real coordinates"),
            contextlib.suppress(NoMassError),
        ):
            centres, found = _fit_at(problem, rng, fit, walkers[row], num_warmup)
            starts.append(centres)
            first = first if row else found
    ranks = np.concatenate([np.arange(len(x)) for x in starts])
    return Scouted(np.concatenate(starts)[np.argsort(ranks, kind="stable")], first)
