"""What each chain adds to the shared fit: one small scout as a check, and a place to start."""

import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.folding import FoldedProblem, to_the_whole, whole_of
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.integers.warmup import from_the_guess
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.weights import log_mean
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.product.coverage import lost_choices
from numpyro_sfs.fit.regimes import LeftOut
from numpyro_sfs.fit.result import Fit
from numpyro_sfs.fit.rounding import put_under_a_ceiling
from numpyro_sfs.fit.search import offered
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.fit.search.known import MARGIN, Known
from numpyro_sfs.fit.search.sending import send
from numpyro_sfs.fit.search.starts import Starts
from numpyro_sfs.fit.stages import optional
from numpyro_sfs.proposals.reference import Gaussian, Reference

# Draws that weigh a candidate, to about a tenth.
_NUM_WEIGHING = 256
# A lighter candidate would yield no draw in a usual run.
_MIN_STRAY_SHARE = 1e-4


class ChainStart(NamedTuple):
    """One chain's reference, with a last component for what only its own scout found."""

    reference: Reference
    log_z: float
    stray_mass: float  # that component's share of the mass: zero, if the shared fit is whole
    point: Points  # unfolded
    breaks_symmetry: bool = False  # its scout found mass that has no like in the fitted copy
    has_failed: bool = False


def _known_of(fit: Fit) -> Known:
    reference, weights = fit.plan.reference, np.full(fit.draws.size, 1 / fit.draws.size)
    origins = [Candidate(part, 0.0) for part in reference.components()]
    return Known(reference, fit.plan.log_z, origins, fit.draws, weights, fit.plan.product)


def _unfolded(problem: Problem, points: Points) -> Points:
    if not isinstance(problem, FoldedProblem):
        return points
    return problem.whole.at(to_the_whole(problem, points.positions))


def _strays(problem: Problem, rng: np.random.Generator, fit: Fit, known: Known) -> list[Gaussian]:
    """Gaussians over what this chain's scouts find and the fit lacks."""
    if (
        fit.table is None
        or fit.recipe is None
        or fit.coverage.failed_stage
        or problem.budget.is_spent
    ):
        return []
    has_guess = bool(np.isfinite(problem.guess).any())
    needs_a_guess = fit.recipe.leaves_out(LeftOut.OWN_SCOUTS)
    parties = (
        [] if needs_a_guess and not has_guess else fit.recipe.own(has_guess, fit.leads_with_a_peak)
    )
    if fit.plan.product is not None and problem.offered is not None:
        parties = [*parties, offered.party(fit.recipe.is_large)]
    if not parties:
        return []
    table, valid = (
        fit.table.for_one_chain(problem, known.product is not None),
        _unfolded(problem, fit.draws),
    )
    starts = Starts(whole_of(problem), rng, fit.recipe.avoids_wild_points, valid)
    for party in parties:
        send(party, table, starts, rng, known)
    return [candidate.gaussian for candidate in table.late]


def _lacking_log_mass(
    problem: Problem, rng: np.random.Generator, known: Known, gaussian: Gaussian
) -> float:
    """Of the mass under a Gaussian that even the reference's wide tails do not reach."""
    alone = Reference.of([gaussian], [0.0], 1.0)
    positions, values, _ = problem.at(mixtures.draw(rng, alone, _NUM_WEIGHING))
    lacking = np.where(
        known.excess(positions, values, with_tails=True) > 2 * MARGIN, values, -np.inf
    )
    return log_mean(lacking - mixtures.log_density(alone, positions))


def start_chain(problem: Problem, rng: np.random.Generator, fit: Fit) -> ChainStart:
    """Check the fit from this chain's own guess and random stream."""
    problem.has_gradient, problem.bounds = fit.has_gradient, fit.plan.bounds
    problem.is_stepped = fit.plan.is_stepped
    if fit.plan.ceiling is not None:
        put_under_a_ceiling(problem, fit.plan.ceiling)
    if fit.table is not None and isinstance(folded := fit.table.problem, FoldedProblem):
        problem = FoldedProblem.of(problem, folded.symmetry, folded.cutoff)
    shared, known, lost = fit.plan.reference, _known_of(fit), 0.0
    stray, log_mass, starts = shared.component(0), -np.inf, fit.draws
    with optional(problem, "a chain's own scout"):
        if isinstance(problem, IntegerProblem) and np.isfinite(problem.guess).any():
            starts = own if (own := from_the_guess(problem, rng, fit)).size else starts
        strays = _strays(problem, rng, fit, known)
        if fit.plan.product is not None:
            strays, lost = [], lost_choices(problem, rng, fit.plan.product, fit.draws, strays)
        log_masses = [_lacking_log_mass(problem, rng, known, gaussian) for gaussian in strays]
        if max(log_masses, default=-np.inf) > known.log_z + math.log(_MIN_STRAY_SHARE):
            stray, log_mass = strays[np.argmax(log_masses)], max(log_masses)
    log_weights = np.append(shared.log_weights + known.log_z, log_mass)
    log_z = float(np.logaddexp(known.log_z, log_mass))
    return ChainStart(
        Reference.of([*shared.components(), stray], log_weights, shared.beta),
        log_z,
        lost or float(np.exp(log_mass - log_z)),
        _unfolded(problem, starts.take([rng.integers(starts.size)])).take(0),
        isinstance(problem, FoldedProblem) and problem.is_broken,
        problem.history.has_lost_a_search,
    )
