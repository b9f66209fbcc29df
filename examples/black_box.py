"""Where is a light source, judged from where its flashes hit the shore? (Gull's lighthouse.)

The likelihood is plain SciPy, so there is no gradient, and NUTS cannot run at all.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from numpyro_sfs import black_box, modes, num_calls, sample

FLASHES = np.array([-4.3, -3.9, -3.6, 3.1, 3.9, 4.4])
OFFSHORE = 0.5


def log_likelihood(position):
    """Any Python code, for one position."""
    return stats.cauchy.logpdf(FLASHES, position, OFFSHORE).sum()


def lighthouse():
    position = numpyro.sample("position", dist.Uniform(-10.0, 10.0))
    numpyro.factor("flashes", black_box(log_likelihood)(position))


def main():
    result = sample(lighthouse)
    print(modes(result), f"{num_calls(result):,} calls", sep="\n")
    return result


if __name__ == "__main__":
    main()
