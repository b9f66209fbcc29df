"""The guided step: the Föllmer diffusion against a fitted reference, made exact by keeping a point.

Let k follow the reference's weights, let X be a Brownian motion and y = mₖ + Lₖ X₁, and tilt that
law by g(y) = μ(y) / q(y). Then y follows μ. Drawing k given y and X_t given X₁ are Gibbs moves on
this law, and a pick that includes the current point leaves it invariant. Averaged over the pick,
X moves by the Stein drift of Wang and Zhang (arXiv:2512.23965).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.density import BatchedDensity
from numpyro_sfs.diffusion.corrector import Points
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.staging import Scalar

# Beside a ratio this large the kept point has no chance, and sums of them still fit in float32.
_MAX_LOG_RATIO = 60.0


class Tuning(NamedTuple):
    """The settings of a sweep: a pass through the diffusion, then the corrector.

    They are arrays, so changing them compiles nothing.
    """

    num_steps: Scalar  # times at which a point is picked, t = 0 included
    last_gap: Scalar  # 1 - t at the last of them
    num_gradients: Scalar  # gradient evaluations of the corrector; 0 for none
    step_size: Scalar


class Sweep(NamedTuple):
    """The outcome of one pass through the diffusion, for each of n points."""

    points: Points
    fresh_log_ratios: Array  # (n, particles): importance weights at t = 0, whose mean is Z
    jumped: Array  # the pick at t = 0 moved
    last_pick_moved: Array
    labels: Array  # the components, distributed as q(k | y)
    spare: Array  # (n, d + 2): uniform numbers that the corrector may use


class _Path(NamedTuple):
    stream: noise.Stream
    points: Points
    labels: Array
    widths: Array  # the sd factor of each label's temperature
    location: Array  # X_t
    endpoint: Array  # X₁
    fresh_log_ratios: Array
    jumped: Array
    moved: Array
    spare: Array


def pick(log_ratios: Array, uniforms: Array, eager: Scalar) -> Array:
    """Choose a column of each row in proportion to its ratio. Column 0 is the kept point.

    An `eager` pick has the same invariant law, but leaves the kept point more often: always, if
    the ratios are equal. It is the Metropolised Gibbs move of Liu (Biometrika, 1996).
    """
    # Differences keep the precision that a large log density would take from the noise.
    sound = jnp.isfinite(log_ratios[:, 0])
    fresh = log_ratios[:, 1:] - jnp.where(sound, log_ratios[:, 0], 0)[:, None]
    fresh = jnp.where(jnp.isnan(fresh), -jnp.inf, fresh)
    proposed = jnp.argmax(fresh - jnp.log(-jnp.log(uniforms[:, 1:])), axis=-1)
    ratios = jnp.exp(jnp.minimum(fresh, _MAX_LOG_RATIO))
    offered, own = ratios.sum(axis=-1), jnp.take_along_axis(ratios, proposed[:, None], -1)[:, 0]
    accepted = uniforms[:, 0] * (1 + offered - eager * own) < offered
    return jnp.where(accepted | (~sound & (fresh > -jnp.inf).any(axis=-1)), proposed + 1, 0)


def diffuse(
    stream: noise.Stream,
    density: BatchedDensity,
    reference: Reference,
    positions: Array,
    tuning: Tuning,
    num_particles: int,
    log_allocation: Array | None = None,
) -> tuple[noise.Stream, Sweep]:
    """Move each of the n `positions` through the diffusion from t = 0 to 1.

    `log_allocation` replaces the weights by which components are visited. The invariant law is
    then μ q̃ / q, with q̃ the mixture at those weights; warm-up uses it to reach light components.
    """
    n, d = positions.shape
    allocation, log_tilt = jnp.exp(reference.log_weights), None
    if log_allocation is not None:
        allocation = jnp.exp(log_allocation)
        log_tilt = jnp.where(reference.active, log_allocation - reference.log_weights, 0)
    rows = jnp.arange(n)

    def gap_at(i: Array) -> Array:
        return tuning.last_gap ** (jnp.maximum(i, 0) / jnp.maximum(tuning.num_steps - 1, 1))

    def advance(i: Array, path: _Path) -> _Path:
        # Row 0 serves the kept point, the next rows the particles, the last the corrector.
        stream, uniforms = noise.uniforms(path.stream, (n, num_particles + 2, d + 3))
        normals = noise.to_normal(uniforms[:, :-1, :d])
        for_pick, for_label, for_width = (uniforms[:, :-1, d + j] for j in range(3))
        first, gap, previous = i == 0, gap_at(i), gap_at(i - 1)

        shrink = jnp.minimum(gap / previous, 1)
        location = path.endpoint + (path.location - path.endpoint) * shrink
        location += jnp.sqrt(gap * (1 - shrink)) * normals[:, 0]

        fresh_labels = noise.to_category(allocation, for_label[:, 1:])
        fresh_widths = reference.draw_width(for_width[:, 1:])
        labels = jnp.where(first, fresh_labels, path.labels[:, None]).ravel()
        width = jnp.where(first, fresh_widths, path.widths[:, None])
        whitened = width[..., None] * (location[:, None] + jnp.sqrt(gap) * normals[:, 1:])
        particles = reference.means[labels]
        particles += reference.transform("color", labels, whitened.reshape(-1, d))

        # The kept point is judged anew, so a state stays valid when the data change.
        candidates = jnp.concatenate(
            [path.points.positions[:, None], particles.reshape(n, num_particles, d)], axis=1
        ).reshape(-1, d)
        values, evaluation = density.values(candidates), reference.evaluate(candidates)
        log_ratios = (values - evaluation.log_density).reshape(n, -1)
        choice = pick(log_ratios, for_pick, eager=first)
        chosen = rows * (num_particles + 1) + choice
        points = Points(candidates[chosen], values[chosen], evaluation.log_density[chosen])

        log_shares = evaluation.log_terms[:, chosen].T - points.log_reference[:, None]
        fresh = log_ratios[:, 1:]
        if log_tilt is not None:
            log_shares, fresh = log_shares + log_tilt, fresh - log_tilt[fresh_labels]
        label = noise.to_category(jnp.exp(log_shares), for_label[:, 0])
        label = jnp.where(first, label, path.labels)
        endpoint = reference.transform("whiten", label, points.positions - reference.means[label])
        width = reference.draw_width(for_width[:, 0], (endpoint**2).sum(axis=-1))
        width = jnp.where(first, width, path.widths)
        return _Path(
            stream,
            points,
            label,
            width,
            location,
            endpoint / width[:, None],
            jnp.where(first, fresh, path.fresh_log_ratios),
            jnp.where(first, choice > 0, path.jumped),
            choice > 0,
            uniforms[:, -1, 1:],
        )

    zeros, origin, no = jnp.zeros(n), jnp.zeros((n, d)), jnp.zeros(n, bool)
    start = _Path(
        stream,
        Points(positions, zeros, zeros),
        jnp.zeros(n, int),
        zeros,
        origin,
        origin,
        jnp.zeros((n, num_particles)),
        no,
        no,
        jnp.zeros((n, d + 2)),
    )
    path = lax.fori_loop(0, tuning.num_steps, advance, start)
    outcome = Sweep(
        path.points, path.fresh_log_ratios, path.jumped, path.moved, path.labels, path.spare
    )
    return path.stream, outcome
