"""NumPyro's map to a simplex, computed so that it stays right where an entry is tiny.

NumPyro takes the rest of the stick as 1 - z, which float32 cannot make smaller than 10⁻⁷, and its
Jacobian is flat past the smallest float. A Dirichlet with a small concentration has real mass in
the first place, and would have infinite mass in the second.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Dirichlet, ExpandedDistribution, Independent
from numpyro.distributions.transforms import StickBreakingTransform
from numpyro.primitives import Messenger

from numpyro_sfs.model.sites import Site, bijection, is_continuous


def break_sticks(unconstrained: Array) -> tuple[Array, Array, Array]:
    """Simplices along the last axis, their log Jacobians, and the logs that underflow took off."""
    remaining = np.arange(unconstrained.shape[-1], 0, -1)
    logits = unconstrained - np.log(remaining)
    zeros, tiny = jnp.zeros((*logits.shape[:-1], 1), logits.dtype), jnp.finfo(logits.dtype).tiny
    taken, left = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    logs = jnp.concatenate([taken, zeros], -1) + jnp.concatenate([zeros, left.cumsum(-1)], -1)
    log_slopes = (taken + left * remaining).sum(axis=-1)
    return jnp.maximum(jnp.exp(logs), tiny), log_slopes, jnp.minimum(logs - np.log(tiny), 0)


class ExactSimplices(Messenger):
    """Sets simplex sites from `values`, and hides those from NumPyro's own substitution meanwhile.

    A site inside NumPyro's `scan` or `cond` arrives with its value set, and is left to NumPyro.
    """

    def __init__(self, model: Callable[[], Any], values: dict[str, Array], weighs: bool) -> None:
        """If it `weighs`, the Jacobian joins the log density."""
        super().__init__(model)
        self._values, self._weighs = values, weighs
        self._hidden: dict[str, Array] = {}

    def __exit__(self, *details: Any) -> Any:
        self._values.update(self._hidden)
        return super().__exit__(*details)

    def process_message(self, msg: Site) -> None:
        name = msg.get("name")
        if not (name in self._values and is_continuous(msg) and msg["value"] is None):
            return
        transform = bijection(msg)
        inner = getattr(transform, "base_transform", transform)
        if type(inner) is StickBreakingTransform and self._values[name].size:
            self._hidden[name] = self._values.pop(name)
            msg["value"], log_slopes, lost = break_sticks(self._hidden[name])
            prior = msg["fn"]
            while isinstance(prior, Independent | ExpandedDistribution):
                prior = prior.base_dist
            if isinstance(prior, Dirichlet):
                # At a concentration of 0.01, four tenths of an entry's mass lie below every float.
                log_slopes += ((prior.concentration - 1) * lost).sum(axis=-1)
            if self._weighs:
                events = tuple(range(1 - msg["fn"].event_dim, 0))
                numpyro.factor(f"_{name}_log_det", log_slopes.sum(axis=events))
