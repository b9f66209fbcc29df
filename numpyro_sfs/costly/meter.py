"""`max_calls` for a model in JAX, where a call is one evaluation of its density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from numpyro_sfs.costly.account import Account
from numpyro_sfs.fit.problem import Evaluate


def metered(account: Account | None, evaluate: Evaluate) -> Evaluate:
    """The same function, for which every point past the cap is impossible."""
    if account is None:
        return evaluate

    def within_the_cap(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with account.lock:
            granted = account.grant(len(points))
        values, scores = np.full(len(points), -np.inf, points.dtype), np.full_like(points, np.nan)
        values[:granted], scores[:granted] = evaluate(points[:granted])
        return values, scores

    return within_the_cap


def metered_draw(account: Account, state: Any, most: Any, draw: Callable[[Array], Any]) -> Any:
    """The next state, from a `draw` that is told whether the `most` that it could take is left."""

    def reserve(wanted: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.asarray(account.reserve(int(wanted)))

    def settle(reserved: np.ndarray, used: np.ndarray) -> np.ndarray:
        with account.lock:
            account.calls += int(used) - int(reserved)
        return np.asarray(used)

    # Each callback takes what the one before it gave, which keeps them in order.
    is_granted = io_callback(reserve, jax.ShapeDtypeStruct((), bool), most, state.num_steps)
    new = draw(is_granted)
    # A wider number might be narrowed on its way back: see `jaxprs/callbacks.py`.
    used, like = jnp.asarray(new.num_steps, np.int32), jax.ShapeDtypeStruct((), np.int32)
    return new._replace(num_steps=io_callback(settle, like, is_granted * most, used).astype(int))
