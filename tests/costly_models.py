"""NumPy likelihoods. This module imports little, since worker processes import it."""

import numpy as np

CENTRES, WEIGHTS, SD = np.array([[0.25, 0.3], [0.7, 0.8]]), np.array([0.7, 0.3]), 0.03


def two_blobs(x):
    """Normalised on the unit square, for one point or many."""
    squares = ((x[..., None, :] - CENTRES) ** 2).sum(axis=-1) / SD**2
    return np.logaddexp.reduce(np.log(WEIGHTS / (2 * np.pi * SD**2)) - squares / 2, axis=-1)


def fails_in_a_corner(x):
    if (x > 0.9).all(axis=-1).any():
        raise ZeroDivisionError("no solution here")
    return two_blobs(x)


class CountsItsPickles:
    pickles = 0

    def __call__(self, x):
        return two_blobs(x)

    def __reduce__(self):
        CountsItsPickles.pickles += 1
        return CountsItsPickles, ()
