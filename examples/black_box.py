"""Where is a light source, judged from where its flashes hit the shore? (Gull's lighthouse.)

The likelihood is plain SciPy, so there is no gradient, and NUTS cannot run at all.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from numpyro_sfs import modes, sample

FLASHES = np.array([-4.3, -3.9, -3.6, 3.1, 3.9, 4.4])
OFFSHORE = 0.5


def log_likelihood(position):
    """Any NumPy code. It gets a whole batch of positions, on the leading axes."""
    densities = stats.cauchy.logpdf(FLASHES, np.asarray(position)[..., None], OFFSHORE)
    return densities.sum(axis=-1).astype(position.dtype)


def lighthouse():
    position = numpyro.sample("position", dist.Uniform(-10.0, 10.0))
    result = jax.ShapeDtypeStruct((), position.dtype)
    # Use `vmap_method="sequential"` for a function that takes one point at a time.
    value = jax.pure_callback(log_likelihood, result, position, vmap_method="expand_dims")
    numpyro.factor("flashes", value)


def main():
    result = sample(lighthouse, log_likelihood=False)
    print(modes(result))
    return result


if __name__ == "__main__":
    main()
