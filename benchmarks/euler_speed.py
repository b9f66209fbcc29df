"""Draws a second of the Euler scheme and of BlackJAX's, at 1,000 steps and 200 particles."""

import argparse
import time

import blackjax
import jax
import jax.numpy as jnp
from numpyro.infer import MCMC

from numpyro_sfs import SFS

DIMENSION = 6


def log_density(x):
    return -jnp.sum((x - 0.3) ** 2) / 2


def ours(count):
    """The time includes the search that the draws are judged against, and the pilot paths."""
    kernel = SFS(potential_fn=lambda x: -log_density(x), scheme="euler", beta=1)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=count, progress_bar=False)
    mcmc.run(jax.random.key(1), init_params=jnp.zeros(DIMENSION))
    return mcmc.get_samples()


def theirs(count):
    algorithm = blackjax.schrodinger_follmer(log_density, n_steps=1000, n_inner_samples=200)

    def one_path(key):
        def step(state, key):
            return algorithm.step(key, state)[0], None

        start = algorithm.init(jnp.zeros(DIMENSION))
        return jax.lax.scan(step, start, jax.random.split(key, 1000))[0].position

    keys = jax.random.split(jax.random.key(0), count)
    return jax.lax.map(one_path, keys, batch_size=50)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=4000)
draws = parser.parse_args().draws
for name, sampler in ("SFS", ours), ("BlackJAX", theirs):
    start = time.perf_counter()
    mean = float(sampler(draws).mean())
    rate = draws / (time.perf_counter() - start)
    print(f"{name}: {rate:.0f} draws a second, all included; mean {mean:.3f} of 0.3", flush=True)
