"""Every seed of the tests. `SEED_SHIFT=1 pytest` moves them all, as another processor might."""

import os

import jax
import numpy as np

# Each test numbers its own seeds from zero, and a shift takes them past all of those.
SEED = 10_000 * int(os.environ.get("SEED_SHIFT", 0))


def key(number=0):
    return jax.random.key(SEED + number)


def generator(number=0):
    return np.random.default_rng(SEED + number)
