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
    kernel = SFS(potential_fn=lambda x: -log_density(x), scheme="euler", beta=1)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=count, progress_bar=False)
    # This is the search that the draws are judged against, and the pilot paths.
    mcmc.post_warmup_state = kernel.init(jax.random.key(0), 0, jnp.zeros(DIMENSION))

    def draw():
        mcmc.run(jax.random.key(1))
        return mcmc.get_samples()

    return draw


def theirs(count):
    algorithm = blackjax.schrodinger_follmer(log_density, n_steps=1000, n_inner_samples=200)

    def one_path(key):
        def step(state, key):
            return algorithm.step(key, state)[0], None

        start = algorithm.init(jnp.zeros(DIMENSION))
        return jax.lax.scan(step, start, jax.random.split(key, 1000))[0].position

    keys = jax.random.split(jax.random.key(0), count)
    return lambda: jax.lax.map(one_path, keys, batch_size=50)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=4000)
draws = parser.parse_args().draws
for name, set_up in ("SFS", ours), ("BlackJAX", theirs):
    start = time.perf_counter()
    sampler = set_up(draws)
    ready = time.perf_counter()
    mean = float(sampler().mean())
    end = time.perf_counter()
    print(
        f"{name}: {draws / (end - ready):.0f} draws a second, compiling included, after "
        f"{ready - start:.1f} s of set-up; {draws / (end - start):.0f} with it; "
        f"mean {mean:.3f} of 0.3"
    )
