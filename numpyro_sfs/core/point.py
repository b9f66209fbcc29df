"""Where a chain is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.core import noise
from numpyro_sfs.proposals.reference import Reference, log_sum


class Point(NamedTuple):
    """A position, with the log densities of the target and of each component there."""

    position: Array
    log_target: Array
    log_terms: Any
    copy: Any = None  # if the position is folded, the code of its copy

    @property
    def log_ratio(self) -> Array:
        """log(μ / q)."""
        return self.log_target - log_sum(self.log_terms)

    def moved_to(self, position: Array, log_target: Array, reference: Reference) -> "Point":
        """Another point in the same copy."""
        return Point(position, log_target, reference.log_terms(position[None])[:, 0], self.copy)

    def log_chance_of(self, members: Array) -> Array:
        """log q(k ∈ members | y), given whether each component is a member."""
        return log_sum(jnp.where(members, self.log_terms, -jnp.inf)) - log_sum(self.log_terms)

    def draw_label(self, uniform: Array) -> Array:
        """A component k, with probability q(k | y)."""
        return noise.to_category(jnp.exp(self.log_terms - self.log_terms.max()), uniform)

    def or_else(self, condition: Array, other: "Point") -> "Point":
        """This point if the condition holds, and otherwise the other."""
        return jax.tree.map(lambda own, theirs: jnp.where(condition, own, theirs), self, other)

    def pick(
        self, last: "Point", is_kept: Array, choose: Callable[[Array], Array]
    ) -> tuple["Point", Array, Array]:
        """One of a batch, or the `last` point, which the batch's first may be a new evaluation of.

        Also returns whether it is another point, and the ratios of those that were offered.
        """

        def particle(index: Any) -> Point:
            copy = None if self.copy is None else self.copy[index]
            return Point(
                self.position[index], self.log_target[index], self.log_terms[:, index], copy
            )

        kept = particle(0).or_else(is_kept[0], last)
        log_ratios = jnp.where(is_kept, -jnp.inf, self.log_ratio)
        choice = choose(jnp.append(kept.log_ratio, log_ratios))
        return kept.or_else(choice == 0, particle(choice - 1)), choice > 0, log_ratios
