"""The user's choice of float32 or float64, which other threads and processes must be told."""

import jax
import numpy as np

try:
    from jax import enable_x64
except ImportError:  # before JAX 0.8
    from jax.experimental import enable_x64  # type: ignore[no-redef, attr-defined]

__all__ = ["enable_x64", "is_double"]


def is_double() -> bool:
    """In this thread."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)
