"""An unnormalised log density, evaluated on batches of points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Density:
    """Wraps a callable pytree, such as `jax.tree_util.Partial`, that evaluates one point.

    It returns the log density, paired with its gradient if `differentiable`. Where the log density
    is not finite, the probability is zero.
    """

    function: Callable[[Array], Any]
    differentiable: bool = dataclasses.field(default=True, metadata={"static": True})
    batch_size: int = dataclasses.field(default=2**20, metadata={"static": True})
    # The caller promises finite points. Checking them can take as long as a cheap density does.
    trusting: bool = dataclasses.field(default=False, metadata={"static": True})
    # It calls the host, where each call counts, and a large batch can be shared among workers.
    is_costly: bool = dataclasses.field(default=False, metadata={"static": True})
    # One point's own arrays fill the processor's vectors, so a large batch gains nothing.
    is_bulky: bool = dataclasses.field(default=False, metadata={"static": True})
    # The lowest and the highest value of each coordinate, past which the model's floats fail.
    bounds: Any = None
    # A higher log density is only the rounding of those floats.
    ceiling: Any = None
    # The coordinates that a trajectory leaves alone, if any: whole numbers, and those with steps.
    is_held: Any = None

    def _counted(self, valid: Array | bool, values: Array) -> Array:
        counts = valid & jnp.isfinite(values)
        counts = counts if self.ceiling is None else counts & (values <= self.ceiling)
        return jnp.where(counts, values, -jnp.inf)

    def _screen(self, points: Array) -> tuple[Array | bool, Array]:
        """Keep NaN and infinity from the model, whose loops and callbacks may not expect them."""
        if self.trusting:
            return True, points
        finite = jnp.isfinite(points)
        valid = (
            finite if self.bounds is None else (points > self.bounds[0]) & (points < self.bounds[1])
        )
        return valid.all(axis=-1), jnp.where(finite, points, 0)

    def values(self, points: Array) -> Array:
        """The log density at each point."""
        valid, points = self._screen(points)
        # The compiler drops the gradient that nothing uses.
        value = (lambda x: self.function(x)[0]) if self.differentiable else self.function
        values = map_in_batches(value, points, self.batch_size)
        return self._counted(valid, values)

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient. The gradient is NaN if there is none."""
        if not self.differentiable:
            return self.values(points), jnp.full_like(points, jnp.nan)
        valid, points = self._screen(points)
        values, scores = map_in_batches(self.function, points, self.batch_size)
        return self._counted(valid, values), scores


def map_in_batches(function: Callable[[Any], Any], inputs: Any, batch_size: int) -> Any:
    """Map over the leading axis, at most `batch_size` at once. A size of 1 needs no `vmap`.

    `lax.map` would compile `function` a second time for the remainder, so this pads.
    """
    count = len(jax.tree.leaves(inputs)[0])
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], inputs)))
    if batch_size == 1:
        return lax.map(function, inputs)
    if count <= batch_size:
        return jax.vmap(function)(inputs)
    num_batches = -(-count // batch_size)
    shape = (num_batches, -(-count // num_batches))
    batches = jax.tree.map(lambda x: jnp.resize(x, shape + x.shape[1:]), inputs)
    outputs = lax.map(jax.vmap(function), batches)
    return jax.tree.map(lambda x: x.reshape(shape[0] * shape[1], *x.shape[2:])[:count], outputs)
