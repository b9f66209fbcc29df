"""The principal components of some points."""

import numpy as np

# Enough for an axis that stands out, and no other is of any use.
_POWER_ITERATIONS = 10


def main_axes(rng: np.random.Generator, centred: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` orthonormal columns, along which the rows vary most."""
    axes = rng.standard_normal((centred.shape[1], min(centred.shape[1], count)))
    for _ in range(_POWER_ITERATIONS):
        axes = np.linalg.qr(centred.T @ (centred @ axes))[0]
    return axes
