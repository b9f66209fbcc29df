"""The reference q: a Gaussian mixture in a fixed number of slots, used at three temperatures."""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.mixture.scales import MAX_DENSE_DIMENSION, DenseScale, Scale, diagonal_scale
from numpyro_sfs.staging import Scalar

# Each component is used at covariances Σ, βΣ and β⁴Σ. The wide copies bound the ratio of target
# to reference in the tails, and cost a tenth of the proposals.
_TEMPERATURE_POWERS = 0, 1, 4
_TEMPERATURE_WEIGHTS = 0.9, 0.08, 0.02
# Up to this dimension, fetching one matrix a point beats visiting every component.
_MAX_GATHER_DIMENSION = 32


def num_slots(dimension: int) -> int:
    """Room for components: fewer as each grows dearer to store and to fit."""
    for limit, slots in ((8, 128), (32, 64), (MAX_DENSE_DIMENSION, 32)):
        if dimension <= limit:
            return slots
    return 8


def _block_size(dimension: int) -> int:
    """Components evaluated at once: enough to hide the loop's overhead."""
    return 8 if dimension <= 8 else 4 if dimension <= 16 else 1


class Evaluation(NamedTuple):
    """The reference at n points."""

    log_terms: Array  # (slots, n): log of weight times density, for each component
    log_density: Array  # (n,)
    score: Array  # (n, d): gradient of the log density; zero unless labels were given
    label_score: Array  # (n, d): the same for each point's own component alone


class Reference(NamedTuple):
    """The first `count` slots are in use; the others have weight zero and finite entries."""

    log_weights: Array
    means: Array
    scales: Scale
    count: Scalar
    beta: Scalar

    @property
    def active(self) -> Array:
        """Which slots are in use."""
        return jnp.arange(len(self.means)) < self.count

    def scale(self, slot: Any) -> Scale:
        """The scale in one slot, or in each of an array of slots."""
        return jax.tree.map(lambda x: jnp.asarray(x)[slot], self.scales)

    def with_component(self, slot: Any, mean: Array, scale: Scale) -> "Reference":
        """Replace the mean and scale in a slot, or in each of an array of slots."""
        return self._replace(
            means=self.means.at[slot].set(mean),
            scales=jax.tree.map(lambda x, new: x.at[slot].set(new), self.scales, scale),
        )

    def with_weights(self, log_weights: Array) -> "Reference":
        """Replace the weights, which need no normalising."""
        log_weights = jnp.where(self.active, log_weights, -jnp.inf)
        return self._replace(log_weights=jax.nn.log_softmax(log_weights))

    def spread(self, share: Scalar) -> "Reference":
        """Move `share` of the weight evenly over the components, so that none starves."""
        weights = (1 - share) * jnp.exp(self.log_weights) + share / self.count
        return self._replace(log_weights=jnp.where(self.active, jnp.log(weights), -jnp.inf))

    def heaviest(self, log_masses: Array, slots: int | None = None) -> "Reference":
        """The components of finite mass, heaviest first and weighted by it, in `slots` slots."""
        order = jnp.argsort(-log_masses)[:slots]
        means, scales = jax.tree.map(lambda x: x[order], (self.means, self.scales))
        count = jnp.maximum(jnp.isfinite(log_masses[order]).sum(), 1)
        kept = Reference(log_masses[order], means, scales, count, self.beta)
        return kept.with_weights(jnp.maximum(log_masses[order], -1e30))

    def graininess(self, slot: Any) -> Array:
        """The spacing of floats around a component, in its own sds: about 1 if it is a blur."""
        epsilon, mean = jnp.finfo(self.means.dtype).eps, jnp.abs(self.means[slot])
        scale = self.scale(slot)
        if isinstance(scale, DenseScale):
            spacing = epsilon * (mean + jnp.abs(scale.factor).max(axis=1))
            return jnp.sqrt(((scale.inverse * spacing) ** 2).sum(axis=0).max())
        return epsilon * (mean / scale.diagonal + 1).max() / scale.stretch.min()

    def _precisions(self) -> Array:
        return self.beta ** -jnp.asarray(_TEMPERATURE_POWERS, self.means.dtype)

    def _temperature_shares(self, squared_radius: Array) -> tuple[Array, list[Array]]:
        """A log scale, and relative to it each temperature's weight times density."""
        powers, d = jnp.asarray(_TEMPERATURE_POWERS, self.means.dtype), self.means.shape[1]
        log_weights = jnp.asarray([math.log(weight) for weight in _TEMPERATURE_WEIGHTS])
        peaks = log_weights - d / 2 * (math.log(2 * math.pi) + powers * jnp.log(self.beta))
        # The cap keeps a point far beyond every component from overflowing to NaN.
        half, precisions = jnp.fmin(squared_radius, 1e30) / 2, self._precisions()
        terms = [peaks[j] - half * precisions[j] for j in range(3)]
        top = jnp.maximum(jnp.maximum(terms[0], terms[1]), terms[2])
        return top, [jnp.exp(term - top) for term in terms]

    def draw_width(self, uniform: Array, squared_radius: Array | None = None) -> Array:
        """The sd factor of a random temperature, given a whitened squared radius or not."""
        shares: Any = _TEMPERATURE_WEIGHTS
        if squared_radius is not None:
            shares = self._temperature_shares(squared_radius)[1]
        cold, warm, hot = shares
        mark, precisions = uniform * (cold + warm + hot), self._precisions()
        wide = jnp.where(mark <= cold + warm, precisions[1], precisions[2])
        return lax.rsqrt(jnp.where(mark <= cold, precisions[0], wide))

    def transform(
        self, how: Literal["color", "whiten", "whiten_score"], labels: Array, vectors: Array
    ) -> Array:
        """Apply to each of the n `vectors` a map of the component that its label names."""
        if vectors.shape[1] <= _MAX_GATHER_DIMENSION:
            return jax.vmap(lambda k, v: getattr(self.scale(k), how)(v))(labels, vectors)

        def visit(slot: Array, result: Array) -> Array:
            mapped = getattr(self.scale(slot), how)(vectors)
            return jnp.where((labels == slot)[:, None], mapped, result)

        return lax.fori_loop(0, self.count, visit, vectors)

    def evaluate(self, points: Array, labels: Array | None = None) -> Evaluation:
        """The density, and with `labels` its gradients, at a cost that follows `count`."""
        size = _block_size(points.shape[1])
        # With the long axis last, the arithmetic vectorises even when d is small.
        columns = points.T
        lowest = jnp.finfo(points.dtype).min

        def visit(block: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            log_terms, top, total, score, label_score = carry
            parts = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, block * size, size),
                (self.log_weights, self.means, self.scales),
            )
            log_weights, means, scales = parts
            each = jax.vmap(self._component, (0, 0, 0, None))
            terms, scores = each(log_weights, means, scales, columns)
            log_terms = lax.dynamic_update_slice_in_dim(log_terms, terms, block * size, 0)
            new_top = jnp.maximum(top, terms.max(axis=0))
            shares, decay = jnp.exp(terms - new_top), jnp.exp(top - new_top)
            if labels is not None:
                score = score * decay + (shares[:, None] * scores).sum(axis=0)
                own = (block * size + jnp.arange(size))[:, None] == labels
                label_score += jnp.where(own[:, None], scores, 0).sum(axis=0)
            return log_terms, new_top, total * decay + shares.sum(axis=0), score, label_score

        n, zeros = len(points), jnp.zeros_like(columns)
        log_terms = jnp.full((len(self.means), n), -jnp.inf, points.dtype)
        start = log_terms, jnp.full(n, lowest, points.dtype), zeros[0], zeros, zeros
        num_blocks = (self.count + size - 1) // size
        log_terms, top, total, score, label_score = lax.fori_loop(0, num_blocks, visit, start)
        return Evaluation(log_terms, top + jnp.log(total), (score / total).T, label_score.T)

    def _component(
        self, log_weight: Array, mean: Array, scale: Scale, columns: Array
    ) -> tuple[Array, Array]:
        radii, pulls = scale.radii_and_pulls(columns - mean[:, None])
        top, shares = self._temperature_shares(radii)
        total, precisions = shares[0] + shares[1] + shares[2], self._precisions()
        precision = sum(share * precisions[j] for j, share in enumerate(shares))
        score = -pulls * (precision / total)
        return log_weight - scale.log_det + top + jnp.log(total), score


def single_gaussian(mean: Array, sds: Array, beta: Scalar) -> Reference:
    """A reference of one component with independent coordinates."""
    slots = num_slots(len(mean))
    means, scales = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (slots, *x.shape)), (mean, diagonal_scale(sds))
    )
    log_weights = jnp.full(slots, -jnp.inf, mean.dtype).at[0].set(0)
    return Reference(log_weights, means, scales, jnp.ones((), int), jnp.asarray(beta, mean.dtype))
