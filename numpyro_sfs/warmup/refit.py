"""Fit a Gaussian to weighted points, from their moments and, if there are any, their gradients.

With positions u and gradients s, the S that solves S Cov(s) S = Cov(u) and the mean
mean(u) + S mean(s) are exact for a Gaussian from any d + 1 points. For other shapes the sample
moments make the better reference, but need many more points. So the fit from gradients is moved
toward the moments as far as these differ from it by more than noise.

Everything happens in the component's old whitened coordinates, where float32 is enough.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.mixture.scales import LOW_RANK, DenseScale, LowRankScale, Scale, matmul
from numpyro_sfs.staging import Scalar, stage
from numpyro_sfs.warmup.walkers import effective_size

# Eigenvalues below this fraction of the largest are rounding error in float32.
_EIGENVALUE_FLOOR = 1e-6
# The most that one refit may widen a component: a flat direction would widen it without end.
_MAX_GROWTH = 30.0
# The longest move of the mean that gradients may ask for, in new standard deviations a coordinate.
_MAX_NEWTON_STEP = 5.0
# Walkers share ancestors, so this many count as one independent point.
_WALKERS_PER_POINT = 2.0
# Larger gradients would overflow when squared and summed.
_MAX_SCORE = 1e12


class Rules(NamedTuple):
    """How far to believe each source."""

    use_scores: Scalar
    use_moments: Scalar  # false if the points are probes and not draws from the density
    inertia: Scalar  # the old component counts as this many points
    relative: Scalar = False  # the scores are gradients of log(μ / q), not of log μ
    pace: Scalar = 1.0  # below 1, refits are partial, and so average the moments of many rounds


def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.maximum(values, _EIGENVALUE_FLOOR * values[-1]), vectors


def _significant(excess: Array, noise: Array) -> Array:
    """The share of a squared difference that noise does not explain (James and Stein)."""
    return jnp.maximum(1 - noise / jnp.maximum(excess, 1e-20), 0)


def _trust(size: Array, rules: Rules) -> tuple[Array, Array]:
    """The weights of the points and of the old component. The second may be far below epsilon."""
    total = size + rules.inertia
    return rules.pace * size / total, ((1 - rules.pace) * size + rules.inertia) / total


def _fit_whitened(
    points: Array, scores: Array, weights: Array, size: Array, rules: Rules
) -> tuple[Array, DenseScale]:
    """The new mean and scale, in coordinates where the old component is standard normal."""
    d = points.shape[1]
    trust, rest = _trust(size, rules)
    both = jnp.concatenate([points, scores], axis=1)
    means = matmul(weights, both)
    centred = (both - means) * jnp.sqrt(weights)[:, None]
    moments = trust * matmul(centred.T, centred) + rest * jnp.eye(2 * d)
    covariance = moments[:d, :d] + trust * (1 - rules.pace) * jnp.outer(means[:d], means[:d])
    # Without gradients the fallback is the old shape at the new overall size.
    information = jnp.where(
        rules.use_scores, moments[d:, d:], covariance * (d / jnp.trace(covariance)) ** 2
    )

    variances, axes = _eigh(covariance)
    root = axes * jnp.sqrt(variances)
    products, rotation = _eigh(matmul(root.T, matmul(information, root)))
    # Along the columns of root @ rotation the points have sd 1, and the gradients say 1 / spread.
    spread = products**0.25
    independent = jnp.where(rules.pace < 1, jnp.inf, size / _WALKERS_PER_POINT)
    excess, noise = (spread - 1) ** 2, (d + 1) / independent
    overall = _significant(jnp.minimum(excess, 2 * noise).mean(), noise / 4)
    belief = rules.use_moments * jnp.maximum(overall, _significant(excess, noise))
    sds = jnp.minimum((1 + belief * (spread - 1)) / spread, _MAX_GROWTH)
    frame, coframe = matmul(root, rotation), matmul(axes / jnp.sqrt(variances), rotation)
    scale = DenseScale(
        frame * sds, (coframe / sds).T, jnp.log(sds).sum() + jnp.log(variances).sum() / 2
    )

    newton = jnp.where(rules.use_scores, scale.whiten_score(means[d:]), 0)
    length = (newton**2).sum()
    doubt = rules.use_moments * _significant(length, 2 * d / independent)
    newton *= (1 - doubt) * jnp.minimum(1, _MAX_NEWTON_STEP * jnp.sqrt(d / (length + 1e-20)))
    return size / (size + jnp.minimum(rules.inertia, 1)) * (means[:d] + scale.color(newton)), scale


def _fit_low_rank(
    old: LowRankScale, offsets: Array, scores: Array, weights: Array, size: Array, rules: Rules
) -> tuple[Array, LowRankScale]:
    """Fit the diagonal, then a dense scale in the directions where it is furthest off."""
    trust, rest = _trust(size, rules)

    def spread_of(whitened: Array) -> Array:
        deviations = whitened - matmul(weights, whitened)
        return trust * matmul(weights, deviations**2) + rest + 1e-12

    # Measured with the old low-rank part taken out, or a stiff direction would narrow every entry.
    variance, information = spread_of(old.whiten(offsets)), spread_of(old.whiten_score(scores))
    offsets, scores = offsets / old.diagonal, scores * old.diagonal
    mean, mean_score = matmul(weights, offsets), matmul(weights, scores)
    growth = jnp.where(rules.use_scores, (variance / information) ** 0.25, jnp.sqrt(variance))
    growth = jnp.minimum(growth, _MAX_GROWTH)
    centred, centred_scores = (offsets - mean) / growth, (scores - mean_score) * growth

    # u + s vanishes where the diagonal is right, so its main directions are those to mend.
    misfit = (centred + jnp.where(rules.use_scores, centred_scores, 0)) * jnp.sqrt(weights)[:, None]
    subspace = lax.fori_loop(
        0,
        LOW_RANK // 8,
        lambda _, basis: jnp.linalg.qr(matmul(misfit.T, matmul(misfit, basis)) + 1e-6 * basis)[0],
        old.basis,
    )
    # The subspace was chosen for its extreme moments, so only gradients can judge it fairly.
    rules = rules._replace(use_moments=rules.use_moments & ~rules.use_scores)
    _, inner = _fit_whitened(
        matmul(centred, subspace), matmul(centred_scores, subspace), weights, size, rules
    )
    variances, axes = _eigh(matmul(inner.factor, inner.factor.T))
    diagonal, stretch = old.diagonal * growth, jnp.sqrt(variances)
    log_det = jnp.log(diagonal).sum() + jnp.log(stretch).sum()
    scale = LowRankScale(diagonal, matmul(subspace, axes), stretch, log_det)

    newton = jnp.where(rules.use_scores, scale.whiten_score(mean_score / old.diagonal), 0)
    # Outside the subspace the curvature is only known on average, so a long step may overshoot.
    newton /= jnp.maximum(1, jnp.sqrt((newton**2).mean() * size) / _MAX_NEWTON_STEP)
    return mean * old.diagonal + scale.color(newton), scale


def _fit_component(
    mean: Array, scale: Scale, points: Array, scores: Array, weights: Array, rules: Rules
) -> tuple[Array, Scale, Array]:
    size = effective_size(weights)
    weights = weights / jnp.maximum(weights.sum(), 1e-37)
    used = weights[:, None] > 0
    offsets = jnp.where(used, points - mean, 0)
    whitened = scale.whiten(offsets)
    scores = scale.whiten_score(jnp.where(used & jnp.isfinite(scores), scores, 0))
    scores = jnp.clip(scores - rules.relative * whitened, -_MAX_SCORE, _MAX_SCORE)
    new: Scale
    if isinstance(scale, LowRankScale):
        shift, new = _fit_low_rank(scale, offsets, scale.color_score(scores), weights, size, rules)
    else:
        shift, inner = _fit_whitened(whitened, scores, weights, size, rules)
        shift, new = scale.color(shift), scale.then(inner)
    return mean + rules.pace * shift, new, (size > 1) & jnp.isfinite(shift.sum() + new.log_det)


@stage
def refit(
    reference: Reference,
    first: Scalar,
    last: Scalar,
    points: Array,
    scores: Array,
    weights: Array,
    rules: Rules,
) -> Reference:
    """Refit slots `first` to `last` - 1, each to its row of `weights`, of shape (slots, n)."""

    def visit(slot: Array, fitted: Reference) -> Reference:
        old = reference.means[slot], reference.scale(slot)
        mean, scale, sound = _fit_component(*old, points, scores, weights[slot], rules)
        mean, scale = lax.cond(sound, lambda: (mean, scale), lambda: old)
        return fitted.with_component(slot, mean, scale)

    return lax.fori_loop(first, last, visit, reference)
