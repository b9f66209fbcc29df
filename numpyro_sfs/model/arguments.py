"""The data that a model is called with: fixed copies of it, and a way to see that it changed."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse

from numpyro_sfs.jaxprs.compiling import has_tracer


def _snapshot(argument: Any) -> Any:
    """JAX can remember a NumPy array by its identity, and so miss a change made in place."""
    # Not `jax.tree.map`, which would sort the user's dictionaries.
    if type(argument) is dict:
        return {name: _snapshot(value) for name, value in argument.items()}
    if type(argument) in (list, tuple):
        return type(argument)(map(_snapshot, argument))
    return (
        argument.copy()
        if isinstance(argument, np.ndarray) or sparse.issparse(argument)
        else argument
    )


def bound(model: Callable[..., Any], args: tuple, kwargs: dict | None) -> Callable[[], Any]:
    """The model with its arguments as they are now."""
    return functools.partial(model, *_snapshot(args), **_snapshot(kwargs or {}))


def _numbers_in(leaf: Any) -> list[Any]:
    if sparse.issparse(leaf):
        return list(sparse.find(leaf))
    # A dtype such as `jnp.float32` has a `dtype` too, but no values.
    is_array = hasattr(leaf, "__array__") and not isinstance(leaf, type)
    kind = getattr(getattr(leaf, "dtype", None), "kind", "O")
    return [leaf] if isinstance(leaf, int | float) or (is_array and kind in "biuf") else []


def digest(args: tuple, kwargs: dict | None) -> bytes | None:
    """A hash of the numbers among the model's arguments, or None if they are traced."""
    leaves = jax.tree.leaves((args, kwargs))
    if has_tracer(leaves):
        return None
    result = hashlib.sha256()
    for leaf in leaves:
        for numbers in _numbers_in(leaf):
            # Stored runs hold this hash, so it stays one of float32 values.
            with np.errstate(over="ignore"):
                result.update(np.asarray(numbers, np.float32).tobytes())
    return result.digest()
