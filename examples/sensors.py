"""Where are four sensors, given noisy distances between some of them?

The network is that of Tak, Meng and van Dyk, "A repelling-attracting Metropolis algorithm for
multimodality" (2018). A pair that was not observed is evidence too: it is probably far apart.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_sfs import compare

ANCHORS = np.array([[0.5, 0.3], [0.3, 0.7]])  # numbered 4 and 5, after the sensors
RANGE, NOISE = 0.3, 0.02
DISTANCES = {
    (0, 4): 0.6103,
    (2, 4): 0.2995,
    (0, 5): 0.3631,
    (2, 5): 0.5656,
    (0, 3): 0.9266,
    (1, 2): 0.2970,
    (1, 3): 0.8524,
}
PAIRS = [pair for pair in itertools.combinations(range(6), 2) if pair != (4, 5)]


def network():
    position = numpyro.sample("position", dist.Normal(0.0, 10.0).expand([4, 2]).to_event(2))
    points = jnp.concatenate([position, ANCHORS])

    def distances(pairs):
        first, second = np.array(pairs).T
        return jnp.linalg.norm(points[first] - points[second], axis=-1)

    heard = distances(list(DISTANCES))
    silent = distances([pair for pair in PAIRS if pair not in DISTANCES])
    numpyro.factor("heard", -(heard**2).sum() / (2 * RANGE**2))
    numpyro.factor("silent", jnp.log(-jnp.expm1(-(silent**2) / (2 * RANGE**2))).sum())
    numpyro.sample("distance", dist.Normal(heard, NOISE), obs=np.array(list(DISTANCES.values())))


def main(num_chains=4):
    # The modes are long, thin arcs, which get twice the usual effort.
    return compare(network, num_warmup=2000, num_chains=num_chains)


if __name__ == "__main__":
    main()
