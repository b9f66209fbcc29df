"""Models of the kinds in NumPyro's example gallery, on simulated data, against a long NUTS run."""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from numpyro_sfs import SFS, SFSWarning, diagnose


def hidden_markov(rng):
    states = np.cumsum(rng.random(120) < 0.15) % 2
    y = rng.normal(np.where(states, 2.0, -1.0), 0.8)

    def model():
        moves = numpyro.sample("moves", dist.Dirichlet(jnp.ones((2, 2))))
        means = numpyro.sample("means", dist.Normal(jnp.array([-1.0, 2.0]), 0.5))
        noise = numpyro.sample("noise", dist.HalfNormal(1.0))

        def forward(log_p, value):
            ahead = jax.nn.logsumexp(log_p[:, None] + jnp.log(moves), axis=0)
            return ahead + dist.Normal(means, noise).log_prob(value), None

        log_p, _ = jax.lax.scan(forward, jnp.log(jnp.ones(2) / 2), y)
        numpyro.factor("y", jax.nn.logsumexp(log_p))

    return model


def gaussian_process(rng):
    x = np.linspace(-1, 1, 20)
    y = x + 0.5 * np.sin(5 * x) + 0.15 * rng.normal(size=20)

    def model():
        names = "variance", "length", "noise"
        variance, length, noise = (numpyro.sample(n, dist.LogNormal(0.0, 2.0)) for n in names)
        kernel = variance * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
        numpyro.sample("y", dist.MultivariateNormal(0.0, kernel + noise * jnp.eye(20)), obs=y)

    return model


def predator_and_prey(rng):
    def solve(start, rates):
        def change(z, _, rates):
            return z * jnp.array([rates[0] - rates[1] * z[1], rates[3] * z[0] - rates[2]])

        return odeint(change, start, jnp.arange(10.0), rates, rtol=1e-5, atol=1e-4, mxstep=30)

    exact = solve(jnp.array([30.0, 5.0]), jnp.array([0.55, 0.028, 0.8, 0.024]))
    y = exact * np.exp(0.2 * rng.normal(size=exact.shape))

    def model():
        start = numpyro.sample("start", dist.LogNormal(np.log(10), 1.0).expand([2]))
        rates = numpyro.sample("rates", dist.LogNormal(np.log([0.7, 0.04, 0.7, 0.04]), 0.4))
        noise = numpyro.sample("noise", dist.LogNormal(-1.0, 0.5))
        numpyro.sample("y", dist.LogNormal(jnp.log(solve(start, rates)), noise), obs=y)

    return model


def horseshoe(rng):
    x = rng.normal(size=(60, 6))
    y = x[:, :2] @ [1.0, -0.5] + 0.7 * rng.normal(size=60)

    def model():
        local = numpyro.sample("local", dist.HalfCauchy(jnp.ones(6)))
        overall = numpyro.sample("overall", dist.HalfCauchy(1.0))
        unit = numpyro.sample("unit", dist.Normal(jnp.zeros(6), 1.0))
        noise = numpyro.sample("noise", dist.HalfNormal(1.0))
        numpyro.sample("y", dist.Normal(x @ (overall * local * unit), noise), obs=y)

    return model


def stochastic_volatility(rng):
    y = np.exp(np.cumsum(0.15 * rng.normal(size=60))) * rng.standard_t(8, 60)

    def model():
        step = numpyro.sample("step", dist.Gamma(4.0, 25.0))
        log_sd = numpyro.sample("log_sd", dist.GaussianRandomWalk(step, 60))
        tails = numpyro.sample("tails", dist.Exponential(0.1))
        numpyro.sample("y", dist.StudentT(tails, 0.0, jnp.exp(log_sd)), obs=y)

    return model


def neural_network(rng):
    x = np.c_[np.ones(30), np.linspace(-1, 1, 30)]
    y = np.sin(3 * x[:, 1]) + 0.2 * rng.normal(size=30)

    def model():
        first = numpyro.sample("first", dist.Normal(jnp.zeros((2, 3)), 1.0))
        second = numpyro.sample("second", dist.Normal(jnp.zeros(3), 1.0))
        precision = numpyro.sample("precision", dist.Gamma(3.0, 1.0))
        # The weights have symmetries that NUTS cannot cross, so only this is compared.
        fit = numpyro.deterministic("compared", jnp.tanh(x @ first) @ second)
        numpyro.sample("y", dist.Normal(fit, precision**-0.5), obs=y)

    return model


MODELS = {
    f.__name__: f
    for f in (
        hidden_markov,
        gaussian_process,
        predator_and_prey,
        horseshoe,
        stochastic_volatility,
        neural_network,
    )
}


def run(kernel, num_samples):
    options = {"num_chains": 2, "chain_method": "sequential"}
    mcmc, start = MCMC(kernel, num_warmup=1000, num_samples=num_samples, **options), time.time()
    mcmc.run(jax.random.key(0))
    sites = jax.device_get(mcmc.get_samples(group_by_chain=True))
    arrays = [sites["compared"]] if "compared" in sites else sites.values()
    draws = np.concatenate([x.reshape(2, num_samples, -1) for x in arrays], axis=-1)
    return mcmc, draws, time.time() - start


def largest_difference(ours, theirs):
    """In standard errors, over the mass below NUTS's 10, 50 and 90 % quantiles of each scalar."""
    cuts = np.quantile(theirs, [0.1, 0.5, 0.9], axis=(0, 1))
    below = [(x[:, :, None] < cuts).astype(float) for x in (ours, theirs)]
    variance = sum(x.var(axis=(0, 1)) / effective_sample_size(x) for x in below)
    return np.max(np.abs(below[0].mean(axis=(0, 1)) - below[1].mean(axis=(0, 1))) / variance**0.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    warnings.simplefilter("ignore", SFSWarning)
    for name in parser.parse_args().names:
        model = MODELS[name](np.random.default_rng(0))
        mcmc, ours, seconds = run(SFS(model), 2000)
        _, theirs, their_seconds = run(NUTS(model, target_accept_prob=0.95), 5000)
        difference = largest_difference(ours, theirs)
        print(
            f"{name}: {'agrees' if difference < 4.5 else 'DIFFERS'} ({difference:.1f} se); "
            f"warnings {[finding.code for finding in diagnose(mcmc)]}; "
            f"{seconds:.0f} s against {their_seconds:.0f} s; "
            f"NUTS's R-hat {split_gelman_rubin(theirs).max():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
