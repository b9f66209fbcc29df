"""What do the later times of the diffusion buy, and what does `beta`?

Each posterior is fitted once for each `beta`, and then drawn from with several numbers of times.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

from numpyro_sfs import SFS, SFSWarning

_NUM_CHAINS = 4


def two_modes(log_density, weight=0.3):
    return lambda x: jnp.logaddexp(
        log_density(x - 3) + np.log(weight / (1 - weight)), log_density(x + 3)
    )


def normal(x):
    return -2 * x @ x


def bananas(x):
    """Every second coordinate follows a parabola of the one before."""
    return -(x[::2] ** 2 + (x[1::2] - 0.5 * (x[::2] ** 2 - 1)) ** 2 / 0.5**2).sum() / 2


# The log density, its dimension, and whether its gradient is used.
POSTERIORS = {
    "2 Gaussian modes, d = 10, gradients": (two_modes(normal), 10, True),
    "2 curved modes, d = 4, gradients": (two_modes(lambda x: bananas(2 * x)), 4, True),
    "2 curved modes, d = 4, none": (two_modes(lambda x: bananas(2 * x)), 4, False),
    "Curved, d = 10, none": (bananas, 10, False),
    "Curved, d = 20, none": (bananas, 20, False),
    "Curved, d = 30, none": (bananas, 30, False),
}


def smallest_ess(draws):
    """Over the coordinates' normal scores and their sizes, which show the bulk and the tails."""
    flat = draws.reshape(-1, draws.shape[-1])
    scores = special.ndtri(stats.rankdata(flat, axis=0) / (len(flat) + 1)).reshape(draws.shape)
    return min(effective_sample_size(x).min() for x in (scores, np.abs(scores)))


def sampler(name, beta, seed, num_draws):
    """The plan, and a function of changes to it that gives the ESS and the evaluations a draw."""
    log_density, dimension, use_gradient = POSTERIORS[name]
    kernel = SFS(potential_fn=lambda x: -log_density(x), beta=beta, use_gradient=use_gradient)
    keys = jax.random.split(jax.random.key(seed), _NUM_CHAINS)
    with warnings.catch_warnings(action="ignore", category=SFSWarning):
        states = kernel.init(keys, 1000, jnp.zeros((_NUM_CHAINS, dimension)))

    def advance(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    def chain(state):
        return jax.lax.scan(advance, state, length=1000 + num_draws)[1]

    chains = jax.jit(lambda states: jax.lax.map(chain, states))

    def measure(**changes):
        plan = states.adapt_state
        plan = plan | {name: jnp.full_like(plan[name], value) for name, value in changes.items()}
        draws, evaluations = (
            np.asarray(x)[:, 1000:] for x in chains(states._replace(adapt_state=plan))
        )
        return smallest_ess(draws) / (_NUM_CHAINS * num_draws), evaluations.mean()

    return states.adapt_state, measure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--betas", type=float, nargs="+", default=[1, 2, 5])
    parser.add_argument("--draws", type=int, default=2000, help="in each of four chains")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the posteriors whose name holds this")
    options = parser.parse_args()
    print("Each cell has the ESS of 100 draws, and that of 10,000 evaluations.\n")
    print("| Posterior | `beta` | Times planned |", *(f"{n} |" for n in options.times))
    print("| --- " * (3 + len(options.times)) + "|")
    for name in (name for name in POSTERIORS if options.only in name):
        for beta in options.betas:
            plan, measure = sampler(name, beta, options.seed, options.draws)
            found = [measure(num_steps=count) for count in options.times]
            cells = (f"{100 * ess:.2g}; {1e4 * ess / cost:.3g} |" for ess, cost in found)
            print(f"| {name} | {beta:g} | {plan['num_steps'][0]} |", *cells, flush=True)


if __name__ == "__main__":
    main()
