"""Improve a mixture on weighted points: refit its components, and split those that fit badly."""

from collections.abc import Callable

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.importance import Weighted
from numpyro_sfs.fit.numerics.refit import completed, refit, usual_inertia
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import DenseScale

# A component ignores the points that weigh less than this beside its typical one.
_MIN_RELATIVE_WEIGHT = 1e-2
# The children of a split sit this many sds from the parent's mean, and keep its covariance.
_OFFSET = 0.7
# A component fits well enough if log(μ / q) has less variance than this over its points.
_GOOD_MISFIT = 0.15
# Components that are far less urgent than the worst wait, which leaves room for that one's heirs.
_URGENT_SHARE = 0.3
# Deviations of log(μ / q) count up to this many nats, so that one stray point forces no split.
_MAX_SURPRISE = 5.0

# From a component, its points and their weights, to the same or one with a new warp.
Warping = Callable[[Gaussian, Points, np.ndarray], Gaussian]


def _members(pool: Weighted) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each component, the rows of its points and their weights."""
    members = []
    for weights in pool.shares * pool.weights:
        rows = np.flatnonzero(weights > _MIN_RELATIVE_WEIGHT * (weights @ weights) / weights.sum())
        members.append((rows, weights[rows] / weights[rows].sum()))
    return members


def _ratio_scores(mixture: Reference, pool: Weighted, problem: Problem) -> np.ndarray:
    """The gradient of log(μ / q), which is zero where the fit is perfect."""
    scores = pool.points.scores.copy()
    for gaussian, shares in zip(mixture.components(), pool.shares, strict=True):
        rows = np.flatnonzero(shares > _MIN_RELATIVE_WEIGHT / 10)
        scores[rows] -= shares[rows, None] * gaussian.score(pool.points.positions[rows])
    return np.where(np.isfinite(scores) & problem.is_smooth, scores, 0)


def refitted(
    mixture: Reference, pool: Weighted, problem: Problem, warping: Warping | None = None
) -> Reference:
    """An M step of EM that can use gradients: component k is fitted to μ(y) q(k | y).

    With `warping`, each component may take a new warp.
    """
    ratio_scores = _ratio_scores(mixture, pool, problem) if problem.has_gradient else None
    inertia, fitted = usual_inertia(mixture.means.shape[1]), []
    for k, (rows, weights) in enumerate(_members(pool)):
        old, (positions, values, _) = mixture.component(k), pool.points.take(rows)
        # Its siblings can take all of a light component's points.
        if not len(rows):
            fitted.append(old)
            continue
        scores = None if ratio_scores is None else ratio_scores[rows] + old.score(positions)
        if scores is not None:
            scores = completed(positions, scores, weights, problem.is_stepped)
        new = refit(old, positions, scores, weights, inertia)
        if warping is not None and scores is not None:
            own = Points(positions, values + np.log(pool.shares[k, rows]), scores)
            new = warping(new, own, weights)
        fitted.append(new)
    return Reference.of(fitted, np.log(pool.masses), mixture.beta)


def _halves(parent: Gaussian, axis: np.ndarray) -> list[Gaussian]:
    assert isinstance(parent.scale, DenseScale)
    narrowing, eye, along = (1 - _OFFSET**2) ** 0.5, np.eye(len(axis)), np.outer(axis, axis)
    inner = DenseScale(
        eye + (narrowing - 1) * along, eye + (1 / narrowing - 1) * along, np.log(narrowing)
    )
    scale = parent.scale.then(inner)
    return [
        Gaussian(parent.mean + side * parent.scale.color(_OFFSET * axis), scale, parent.warp)
        for side in (-1, 1)
    ]


def split(
    mixture: Reference, pool: Weighted, problem: Problem, count: int
) -> tuple[Reference, np.ndarray]:
    """Split up to `count` components, the worst first. Also returns each one's parent."""
    members, components = _members(pool), mixture.components()
    log_ratios = pool.points.values - mixtures.log_density(mixture, pool.points.positions)
    surprises = [
        np.minimum((log_ratios[rows] - weights @ log_ratios[rows]) ** 2, _MAX_SURPRISE**2)
        for rows, weights in members
    ]
    misfits = np.array(
        [weights @ own for (_, weights), own in zip(members, surprises, strict=True)]
    )
    # The square root lets light components through: they are the tails where a chain sticks.
    urgency = np.where(misfits > _GOOD_MISFIT, misfits * np.sqrt(pool.masses), 0)
    ratio_scores = _ratio_scores(mixture, pool, problem) if problem.has_gradient else None
    parents = list(range(mixture.size))
    for k in np.argsort(-urgency)[: min(count, (urgency > _URGENT_SHARE * urgency.max()).sum())]:
        (rows, weights), parent, blame = members[k], components[k], surprises[k]
        positions = pool.points.positions[rows]
        whitened = parent.whiten(positions)
        if ratio_scores is not None:
            own_scores = ratio_scores[rows] + parent.score(positions)
            steepness = parent.whiten_score(positions, own_scores) + whitened
            blame = np.minimum((steepness**2).sum(axis=1), 1e12)
        axis = np.linalg.eigh(whitened.T * (weights * blame) @ whitened)[1][:, -1]
        components[k], sibling = _halves(parent, axis)
        components.append(sibling)
        parents.append(k)
    log_masses = (mixture.log_weights - np.log(np.bincount(parents)))[parents]
    return Reference.of(components, log_masses, mixture.beta), np.array(parents)
