"""The normalising constant, where the reference is too far from the target to bridge them at once.

Paths anneal from the reference to the target, and others back from draws of the target. Bennett's
estimate joins the work of the two kinds (Neal, 2001; Shirts et al., 2003). The draws are a
chain's, so its error counts the backward paths by their effective number.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.folding import FoldedProblem
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.fit.numerics.mixtures import regions_at
from numpyro_sfs.fit.numerics.moves import HMC_RATE, PCN_RATE, Phase, adapted, leapfrog
from numpyro_sfs.fit.numerics.refit import fit_anew
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.recipe import is_large
from numpyro_sfs.fit.refine.warps import learn_warp
from numpyro_sfs.fit.stages import optional
from numpyro_sfs.proposals.reference import Gaussian, Reference, log_sum

# Paths in each direction: enough to estimate the error well.
_NUM_PATHS = 256
# Steps along a path at first, and the least and the most that a later try multiplies them by. It
# leaves room for so many sets of paths.
_FIRST_STEPS, _MIN_GROWTH, _MAX_GROWTH, _FEWEST_SETS = 8, 1.5, 8, 4
# Longer paths only pay until the work varies by about a nat. Then more paths do.
_GOOD_SPREAD = 1.0
# Evaluations between two temperatures: a short trajectory, or as many moves without gradients.
_EVALUATIONS_PER_STEP = 4
# The first step size, in radians: four such steps make a fair part of a quarter turn.
_FIRST_ANGLE = 0.3
# The warp of a fit to the draws is learned only once, so it gets twice the usual steps.
_WARP_STEPS = 6
# A pilot has few moves in which to tune a step size, so that follows each one quickly.
_ADAPTATION = 2.0


class _Paths:
    """Walkers between component k of the reference and μ(y) q(k | y), each with its own k."""

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        reference: Reference,
        positions: np.ndarray | int,
    ) -> None:
        """At some of the model's draws, or at this many of the reference's."""
        self._problem, self._rng, self._reference = problem, rng, reference
        self._at: Callable[[np.ndarray], Points] = problem.at
        if is_fresh := isinstance(positions, int):
            positions = mixtures.draw(rng, reference, positions)
        assert isinstance(positions, np.ndarray)
        if isinstance(problem, FoldedProblem):
            # A path stays in the copy where it starts.
            symmetry = problem.symmetry
            uniforms = rng.random((len(positions), symmetry.size))
            if is_fresh:
                copies = symmetry.draw(uniforms)
            else:
                positions, copies = symmetry.fold(positions, uniforms)
            self._at = functools.partial(problem.at, copies=copies)
        labels = mixtures.draw_labels(rng, mixtures.log_terms(reference, positions))
        self._frames, self._here = mixtures.Frames(reference, labels), self._at(positions)
        self._whitened, self.log_ratios = self._frames.whiten(positions), self._ratios(self._here)

    def _ratios(self, points: Points) -> np.ndarray:
        density = log_sum(mixtures.log_terms(self._reference, points.positions))
        return np.nan_to_num(points.values - density, nan=-np.inf, neginf=-np.inf)

    def move(self, inverse_temperature: float, step_size: float) -> float:
        """A Hamiltonian move that is exact for the Gaussian part. Returns the share that moved."""
        has_gradient = self._problem.has_gradient

        def force(points: Points, whitened: np.ndarray, _: int) -> np.ndarray:
            """Roughly the gradient of log(μ / q). Any function of position keeps the move exact."""
            if not has_gradient:
                return 0 * whitened
            pull = self._frames.whiten_score(points.positions, points.scores) + whitened
            return inverse_temperature * np.where(np.isfinite(pull), pull, 0)

        angles = step_size * self._rng.uniform(0.3, 1, (self._here.size, 1))
        start = Phase(self._here, self._whitened, self._rng.standard_normal(self._whitened.shape))
        count = _EVALUATIONS_PER_STEP if has_gradient else 1
        end = leapfrog(lambda x: self._at(self._frames.color(x)), force, start, angles, count, True)
        before, after = ((x.place**2 + x.velocity**2).sum(axis=1) / 2 for x in (start, end))
        log_ratios = self._ratios(end.points)
        gain = before - after + inverse_temperature * (log_ratios - self.log_ratios)
        moved = np.log(self._rng.random(len(gain))) < gain
        self._here = self._here.updated(moved, end.points)
        self._whitened = np.where(moved[:, None], end.place, self._whitened)
        self.log_ratios = np.where(moved, log_ratios, self.log_ratios)
        return float(moved.mean())


def _work(
    paths: _Paths, ladder: np.ndarray, step_sizes: np.ndarray, rate: float | None = None
) -> np.ndarray:
    """∫ log(μ / q) dt over a ladder of inverse temperatures. A `rate` tunes the steps in place."""
    work = np.zeros(len(paths.log_ratios))
    for i in range(1, len(ladder)):
        work += abs(ladder[i] - ladder[i - 1]) * paths.log_ratios
        if i < len(ladder) - 1:
            moved = paths.move(ladder[i], step_sizes[i])
            if rate is not None:
                step_sizes[i:] = min(adapted(step_sizes[i], moved, rate, _ADAPTATION), math.pi / 4)
    return work


def _refitted_to(
    points: Points, reference: Reference, groups: np.ndarray, owners: np.ndarray
) -> Reference:
    """One warped Gaussian for each group, from draws that know it better than warm-up did."""
    components, log_masses = list[Gaussian](), []
    for group in np.unique(groups):
        own, members = points.take(owners == group), np.flatnonzero(groups == group)
        if own.size < _NUM_PATHS:
            components += map(reference.component, members)
            log_masses += list(reference.log_weights[members])
            continue
        seen = own.positions, own.scores, np.full(own.size, 1 / own.size)
        components.append(fit_anew(*seen, learn_warp(*seen, _WARP_STEPS)))
        log_masses.append(math.log(own.size / points.size))
    return Reference.of(components, log_masses, reference.beta)


def _distance(
    problem: Problem, rng: np.random.Generator, reference: Reference, draws: np.ndarray
) -> float:
    """Nats by which log(μ / q) is higher at draws from the target than at the reference's."""
    starts = rng.choice(draws, _NUM_PATHS), _NUM_PATHS
    ours, theirs = (np.median(_Paths(problem, rng, reference, x).log_ratios) for x in starts)
    return float(ours - theirs)


def best_start(
    problem: Problem, rng: np.random.Generator, reference: Reference, draws: np.ndarray
) -> tuple[Reference, np.ndarray]:
    """The reference to anneal from, and draws that it was not fitted to, which would flatter it."""
    seen, unseen = np.array_split(draws, 2)
    if not (problem.has_gradient and is_large(problem.dimension)) or len(seen) < _NUM_PATHS:
        return reference, draws
    with optional(problem, "a fit to the draws"):
        if isinstance(problem, FoldedProblem):
            seen, _ = problem.symmetry.fold(seen, rng.random((len(seen), problem.symmetry.size)))
        points = problem.at(seen)
        groups, owners = regions_at(reference, points.positions)
        # Poor components may not overlap though they lie in one mode, so all are tried as one too.
        groupings = [(groups, owners), (0 * groups, 0 * owners)][: 1 + groups.any()]
        fits = [_refitted_to(points, reference, *grouping) for grouping in groupings]
        distances = [_distance(problem, rng, fit, unseen) for fit in fits]
        if min(distances) < _distance(problem, rng, reference, unseen):
            return fits[np.argmin(distances)], unseen
    return reference, draws


class Works(NamedTuple):
    """Those of equally many paths in each direction, and their cost in the caller's own unit."""

    forward: np.ndarray
    backward: np.ndarray
    cost: float


# From the draws at which the backward paths start, and the number of steps.
Anneal = Callable[[np.ndarray, int], Works]


def from_the_reference(
    problem: Problem, rng: np.random.Generator, reference: Reference, draws: np.ndarray
) -> Anneal:
    """Paths whose cost is in evaluations."""
    step_sizes = np.array([_FIRST_ANGLE])

    def anneal(starts: np.ndarray, num_steps: int) -> Works:
        nonlocal step_sizes
        # The ratio's spread is largest at the ends, so the steps are shortest there.
        ladder, spent = np.sin(np.linspace(0, math.pi / 2, num_steps + 1)) ** 2, problem.evaluations
        if len(step_sizes) != len(ladder):
            # Tuned on paths that are thrown away, since tuning would bias those that count.
            step_sizes = np.full(len(ladder), step_sizes[len(step_sizes) // 4])
            pilot = _Paths(problem, rng, reference, rng.choice(draws, _NUM_PATHS // 4))
            _work(pilot, ladder[::-1], step_sizes, HMC_RATE if problem.has_gradient else PCN_RATE)
        backward, forward = (_Paths(problem, rng, reference, x) for x in (starts, len(starts)))
        works = _work(forward, ladder, step_sizes[::-1]), _work(backward, ladder[::-1], step_sizes)
        return Works(*works, problem.evaluations - spent)

    return anneal


def annealed_evidence(
    anneal: Anneal,
    draws: np.ndarray,
    goal: float,
    budget: float,
    effective_size: Callable[[np.ndarray], float] = len,
) -> tuple[float, float]:
    """log Z and its standard error, which is at most `goal` if the budget allows."""
    # Each draw starts one path, in sets that are spread over the whole run.
    sets = max(len(draws) // _NUM_PATHS, 1)
    starts = np.arange(len(draws) // sets * sets).reshape(-1, sets).T
    num_steps, works = _FIRST_STEPS, list[tuple[np.ndarray, np.ndarray]]()
    while True:
        forward, backward, cost = anneal(draws[starts[len(works)]], num_steps)
        works.append((forward, backward))
        forward, backward = np.stack(works, axis=-1).reshape(2, -1)  # in the order of the draws
        log_z, error = bennett(forward, backward, effective_size)
        if error <= goal or cost > (budget := budget - cost) or len(works) == sets:
            return log_z, error
        # The gap between the two directions is the variance of the work.
        gap = np.median(backward) - np.median(forward)
        needed = max(gap / _GOOD_SPREAD**2, (error / goal) ** 2 * len(works) / sets)
        growth = min(needed, _MAX_GROWTH, budget / cost / _FEWEST_SETS)
        if len(works) == 1 and growth > _MIN_GROWTH:
            num_steps, works = int(num_steps * growth), []
