"""Local moves with the help of one component of the tables. Each is reversible.

They leave q^(1 - t) μ^t invariant, where q is that component. In a chain t is one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import map_in_batches
from numpyro_sfs.core.leapfrog import DIVERGENT_ENERGY, finite_part, leapfrog
from numpyro_sfs.core.space import Space
from numpyro_sfs.proposals.tables import Tables

# The real coordinates follow their drivers in this share of the tries. The rest need no good fit.
_CARRYING_SHARE = 0.85
# These shares of the tries renew some coordinates, and slide all along the ridge. The rest step.
_RENEWING_SHARE, _SLIDING_SHARE = 0.45, 0.2
# A slide is between so many sds long.
_SLIDES = 0.2, 2.0
# Of the steps, this share takes another coordinate along; and of those, this share the same way.
_PAIRED_SHARE, _SAME_WAY_SHARE = 0.6, 0.25
# An element of a plate takes a better value with this chance. Were it one, the chance of refusing
# would be all rounding.
_EAGERNESS = 0.9
# A trajectory's step is between these shares of the tuned one, so that some fit into a neck.
_STEP_SHARES = 0.3, 1.3


class Place(NamedTuple):
    """A position, and the target's log density there."""

    whole: Array
    real: Array
    log_target: Array

    def or_else(self, condition: Array, other: "Place") -> "Place":
        """This place if the condition holds, and otherwise the other."""
        return jax.tree.map(lambda own, theirs: jnp.where(condition, own, theirs), self, other)


class Plate(NamedTuple):
    """Whole coordinates of which no entry of the log density seems to involve more than one."""

    members: Any  # (n,)
    owners: Any  # for each entry, the member that it involves, or n


def accepts(uniform: Array, gain: Array) -> Array:
    """The test of Metropolis and Hastings."""
    return jnp.log(uniform) < gain


@dataclasses.dataclass(frozen=True)
class LocalMoves:
    """Each takes a stream and a place, and returns the next ones."""

    space: Space
    tables: Tables
    inverse_temperature: Any = None  # None for one, at which q need not be evaluated

    def _mixed(self, of_target: Any, of_tables: Any) -> Any:
        t = self.inverse_temperature
        return of_target if t is None else t * of_target + (1 - t) * of_tables()

    def _gain(self, new: Place, old: Place) -> Array:
        def of_tables() -> Array:
            return self.tables.log_density(*new[:2]) - self.tables.log_density(*old[:2])

        return self._mixed(new.log_target - old.log_target, of_tables)

    def _stepped(self, whole: Array, steps: Array) -> Array:
        """Round the circle in a small range, so that an indicator flips. Else not past an end."""
        low, high = self.tables.edges[0], self.tables.edges[-1]
        is_small = high - low < len(self.tables.edges)
        moved = jnp.where(is_small, low + (whole + steps - low) % (high - low), whole + steps)
        return jnp.where((moved >= low) & (moved < high), moved, jnp.nan)

    def _focus(self, log_chances: Array) -> Array:
        """The chance of each coordinate to be the one that steps, given the chances of its value.

        Half of it goes to those with unusual values, or a rare state would be left as seldom as
        it is tried.
        """
        usual = jnp.diff(self.tables.focus, prepend=0)
        rarity = self.tables.log_chances.max(axis=0) - log_chances
        unusual = usual * jnp.exp(rarity - rarity.max())
        return (usual + unusual / unusual.sum()) / 2

    def _refocusing(self, first: Array, before: Array, after: Array) -> Array:
        """The log of how much likelier the step back is than the step was."""
        return jnp.log(self._focus(after)[first] / self._focus(before)[first])

    def _steps_of_a_pair(self, first: Array, uniforms: Array) -> Array:
        """One coordinate steps, perhaps with another: two correlated indicators then swap."""
        tables, n = self.tables, len(self.tables.strides)
        for_kind, for_second, for_length, for_sign, for_way = uniforms
        # The entries of one event, whose sum may be fixed, are neighbours.
        neighbour = (first + noise.to_log_uniform((1, n), for_second).astype(int)) % n
        partner = tables.partners[first, (for_second * tables.partners.shape[1]).astype(int)]
        second = jnp.where(for_kind < _PAIRED_SHARE / 2, partner, neighbour)
        way = jnp.where(for_way < _SAME_WAY_SHARE, 1, -1) * (for_kind < _PAIRED_SHARE)
        signs = jnp.where(jnp.arange(n) == first, 1, way * (jnp.arange(n) == second))
        length = jnp.floor(tables.strides[first] ** for_length) * jnp.sign(for_sign - 0.5)
        return signs * length

    def _slide(self, uniforms: Array) -> tuple[Array, Array]:
        """Steps along the ridge, such as that of many counts with their rate, for both kinds."""
        ridge, length = self.tables.whole_ridge, noise.to_log_uniform(_SLIDES, uniforms[0])
        steps = jnp.round(length * jnp.sign(uniforms[1] - 0.5) * ridge)
        return steps, self.tables.real_ridge * (steps @ ridge) / (ridge @ ridge + 1e-20)

    def _carried(self, old: Place, whole: Array, carries: Array) -> tuple[Array, Array]:
        """Real coordinates with the old residual, and the log of the map's Jacobian."""
        (mean, sd), (new_mean, new_sd) = map(self.tables.spread, (old.whole, whole))
        moves = carries & (whole != old.whole)[self.tables.drivers]
        real = jnp.where(moves, new_mean + new_sd / sd * (old.real - mean), old.real)
        return real, jnp.where(moves, jnp.log(new_sd / sd), 0).sum()

    def of_a_few(self, stream: noise.Stream, old: Place) -> tuple[noise.Stream, Place]:
        """Renew a random share of the whole coordinates from their tables, or step some or all."""
        n = len(old.whole)
        stream, uniforms = noise.uniforms(stream, (self.tables.num_uniforms * n + 10,))
        (for_kind, for_share, for_carrying, for_test), for_pair = uniforms[:4], uniforms[4:10]
        for_each, renews = uniforms[10:].reshape(-1, n), for_kind < _RENEWING_SHARE
        # Most rare indicators come out as they were, so one evaluation can renew hundreds.
        # A random line round a circle chooses them, for two random numbers instead of n.
        is_renewed = (for_pair[0] + for_pair[1] * jnp.arange(n)) % 1 < noise.to_log_uniform(
            (1 / n, 2), for_share
        )
        renewed = jnp.where(is_renewed, self.tables.draw_whole(for_each), old.whole)
        slides, (steps, shift) = for_kind > 1 - _SLIDING_SHARE, self._slide(for_pair)
        before = self.tables.log_chances_of(old.whole)
        first = noise.to_category(self._focus(before), for_pair[0])
        steps = jnp.where(slides, steps, self._steps_of_a_pair(first, for_pair[1:]))
        whole = jnp.where(renews, renewed, self._stepped(old.whole, steps))
        after = self.tables.log_chances_of(whole)
        refocusing = jnp.where(slides, 0, self._refocusing(first, before, after))
        back = jnp.where(renews, (before - after).sum(), refocusing)
        real, log_jacobian = self._carried(old, whole, ~slides & (for_carrying < _CARRYING_SHARE))
        real = jnp.where(slides, real + shift, real)
        new = Place(whole, real, self.space.value(whole, real))
        gain = self._gain(new, old) + back + log_jacobian
        return stream, new.or_else(accepts(for_test, gain), old)

    def of_a_plate(
        self, stream: noise.Stream, old: Place, plate: Plate
    ) -> tuple[noise.Stream, Place]:
        """Offer every member a value at once, and let its own entries say whether it takes it.

        The move exchanges some members between the point and the offer. A last test compares the
        chances of that exchange and of its undoing, so it is exact even if members do interact.
        """
        tables, n = self.tables, len(old.whole)
        stream, uniforms = noise.uniforms(stream, (4 * n + 1,))
        for_each, for_test = uniforms[1:].reshape(4, n), uniforms[0]
        renews = for_each[2] < 0.5
        steps = jnp.floor(tables.strides ** for_each[0]) * jnp.sign(for_each[1] - 0.5)
        offer = jnp.where(renews, tables.draw_whole(for_each), self._stepped(old.whole, steps))
        offer = jnp.where(plate.members & ~jnp.isnan(offer), offer, old.whole)
        is_offered = offer != old.whole

        def terms_at(whole: Array) -> Array:
            return self.space.terms(self.space.join(whole, old.real))

        def consider(is_taken: Array, _: None) -> tuple[Array, tuple]:
            pair = jnp.where(jnp.stack([is_taken, ~is_taken]), offer, old.whole)
            held, offered = map_in_batches(terms_at, pair, self.space.density.batch_size)
            rises = tables.log_chances_of(pair[1]) - tables.log_chances_of(pair[0])
            own = jax.ops.segment_sum(offered - held, plate.owners, n + 1)[:n]
            gains = self._mixed(own, lambda: rises) - jnp.where(renews, rises, 0)
            log_chances = jnp.log(_EAGERNESS) + jnp.minimum(gains, 0)
            takes = is_offered & accepts(for_each[3], log_chances)
            return takes, (takes, pair[0], held, log_chances, rises)

        # The first turn is at the old point, and the second at the new one.
        _, found = lax.scan(consider, jnp.zeros(n, bool), length=2)
        (is_taken, _), (_, whole), (old_terms, new_terms), log_chances, (rises, _) = found
        each = jnp.where(is_taken, log_chances, jnp.log1p(-jnp.exp(log_chances)))
        undoing = jnp.where(is_offered, each[1] - each[0] - (is_taken & renews) * rises, 0).sum()

        def of_tables() -> Array:
            return tables.log_density(whole, old.real) - tables.log_density(*old[:2])

        gain = self._mixed((new_terms - old_terms).sum(), of_tables) + undoing
        return stream, Place(whole, old.real, new_terms.sum()).or_else(accepts(for_test, gain), old)

    def of_the_reals(
        self, stream: noise.Stream, old: Place, step_size: Array, num_steps: Array
    ) -> tuple[noise.Stream, Place, Array, Array]:
        """A Hamiltonian trajectory, which with no gradient is a step of a random walk.

        Also returns its chance of being accepted, and whether it diverged.
        """
        density, metric, (_, sd) = (
            self.space.density,
            self.tables.metric,
            self.tables.spread(old.whole),
        )
        stream, uniforms = noise.uniforms(stream, (len(old.real) + 2,))
        momentum = noise.to_normal(uniforms[2:])
        step = step_size * noise.to_log_uniform(_STEP_SHARES, uniforms[0])

        def force_at(_: Array, real: Array, __: Any) -> tuple[Array, Array]:
            values, scores = density.values_and_scores(self.space.join(old.whole, real)[None])
            score = self._mixed(
                self.space.split(scores[0])[1],
                lambda: jax.grad(self.tables.log_density, 1)(old.whole, real),
            )
            return metric.whiten_score(finite_part(score) * sd), values[0]

        start, known = (old.real, momentum, old.log_target), None if density.differentiable else 0.0
        real, velocity, value = leapfrog(
            force_at, start, step, num_steps, lambda x: sd * metric.color(x), known
        )
        new = Place(old.whole, real, value)
        gain = self._gain(new, old) + ((momentum - velocity) * (momentum + velocity)).sum() / 2
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
        diverged = density.differentiable & ~(gain > -DIVERGENT_ENERGY)
        return stream, new.or_else(accepts(uniforms[1], gain), old), chance, diverged
