"""Did the Nile's flow change, and when? Annual volumes at Aswan, 1871-1970 (Cobb, 1978)."""

import arviz as az
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from statsmodels.datasets import nile

from numpyro_sfs import log_evidence, sample

LEVEL, NOISE = dist.Normal(900.0, 200.0), dist.LogNormal(5.0, 0.5)


def observe(mean, volume):
    noise = numpyro.sample("noise", NOISE)
    with numpyro.plate("year", len(volume)):
        numpyro.sample("volume", dist.Normal(mean, noise), obs=volume)


def no_change(year, volume):
    observe(numpyro.sample("level", LEVEL), volume)


def one_change(year, volume):
    # The likelihood is a staircase in `change`, so gradients say nothing about it.
    change = numpyro.sample("change", dist.Uniform(year[0], year[-1]))
    before, after = numpyro.sample("before", LEVEL), numpyro.sample("after", LEVEL)
    observe(jnp.where(year < change, before, after), volume)


def load():
    data = nile.load_pandas().data
    return data["year"].to_numpy(), data["volume"].to_numpy()


def main():
    changed, steady = sample(one_change, *load()), sample(no_change, *load())
    print(az.summary(changed, round_to=2))
    first, second = log_evidence(changed), log_evidence(steady)
    log_factor, error = first.value - second.value, (first.se**2 + second.se**2) ** 0.5
    print(f"\nlog Bayes factor for a change: {log_factor:.2f} ± {error:.3f}")
    return changed, log_factor, error


if __name__ == "__main__":
    main()
