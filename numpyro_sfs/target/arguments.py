"""The data that a model is called with: fixed copies of it, and a way to see that it changed."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from numpyro_sfs.staging import is_traced


def _snapshot(argument: Any) -> Any:
    """JAX can remember a NumPy array by its identity, and so miss a change made in place."""
    # Not `jax.tree.map`, which would sort the user's dictionaries.
    if type(argument) is dict:
        return {name: _snapshot(value) for name, value in argument.items()}
    if type(argument) in (list, tuple):
        return type(argument)(map(_snapshot, argument))
    return argument.copy() if isinstance(argument, np.ndarray) else argument


def bound(model: Callable[..., Any], args: tuple, kwargs: dict | None) -> Callable[[], Any]:
    """The model with its arguments as they are now."""
    return functools.partial(model, *_snapshot(args), **_snapshot(kwargs or {}))


def digest(args: tuple, kwargs: dict | None) -> bytes | None:
    """A hash of the numbers among the model's arguments, or None if they are traced."""
    leaves = jax.tree.leaves((args, kwargs))
    if is_traced(leaves):
        return None
    result = hashlib.sha256()
    for leaf in leaves:
        kind = getattr(getattr(leaf, "dtype", None), "kind", "O")
        if isinstance(leaf, int | float) or kind in "biuf":
            result.update(np.asarray(leaf, np.float32).tobytes())
    return result.digest()
