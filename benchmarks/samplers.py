"""SFS and its peers. Each takes a posterior and a seed, and returns a `Result`."""

from collections.abc import Callable
from typing import NamedTuple

import arviz  # noqa: F401  (no sampler is timed on its imports)
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.ns import utils
from evaluations import counting
from nautilus import Sampler
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import numpyro_sfs

CHAINS, WARMUP, DRAWS = 4, 1000, 4000


class Result(NamedTuple):
    draws: np.ndarray
    ess: float  # for weighted samplers, Kish's: an upper bound
    evaluations: float  # of the density, with or without its gradient, warm-up included
    # These two are called after the clock has stopped.
    log_z: Callable = lambda: np.nan
    warned: Callable = lambda: False


def run_mcmc(kernel, seed, num_warmup, num_samples, chain_method="sequential", **fields):
    """With NumPyro's progress bar, as users run it. Without, it would compile for every chain."""
    options = {"num_chains": CHAINS, "chain_method": chain_method}
    mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=num_samples, **options)
    mcmc.run(jax.random.key(seed), **fields)
    return mcmc


def _ours(result, x, counts):
    return Result(
        np.concatenate(x),
        effective_sample_size(x).min(),
        sum(counts),
        lambda: numpyro_sfs.log_evidence(result).value,
        lambda: bool(numpyro_sfs.diagnose(result, evidence=True)),
    )


def sfs(posterior, seed, draws=DRAWS):
    with counting() as counts:
        mcmc = run_mcmc(numpyro_sfs.SFS(posterior.model), seed, WARMUP, draws // CHAINS)
    return _ours(mcmc, np.asarray(mcmc.get_samples(group_by_chain=True)["x"]), counts)


def sample(posterior, seed, **goal):
    """The time includes the modes, the evidence, the checks and ArviZ's container."""
    with counting() as counts:
        result = numpyro_sfs.sample(posterior.model, seed=seed, **goal)
    return _ours(result, result.posterior["x"].values, counts)


def min_ess(posterior, seed):
    return sample(posterior, seed, min_ess=400)


class _AdaptingNUTS(NUTS):
    """Adapts during its first iterations, so that `MCMC` reports their steps too."""

    def init(self, rng_key, num_warmup, *args, **kwargs):
        return super().init(rng_key, WARMUP, *args, **kwargs)


def run_nuts(model, seed, chain_method="sequential", **options):
    """The kept draws by chain, and all the gradients."""
    kernel, total = _AdaptingNUTS(model, **options), WARMUP + DRAWS // CHAINS
    mcmc = run_mcmc(kernel, seed, 0, total, chain_method, extra_fields=["num_steps"])
    kept = {name: np.asarray(x)[:, WARMUP:] for name, x in mcmc.get_samples(True).items()}
    return kept, np.asarray(mcmc.get_extra_fields(True)["num_steps"], float).sum()


def nuts(posterior, seed, dense_mass=False):
    sites, evaluations = run_nuts(posterior.model, seed, dense_mass=dense_mass)
    return Result(np.concatenate(sites["x"]), effective_sample_size(sites["x"]).min(), evaluations)


def nuts_dense(posterior, seed):
    return nuts(posterior, seed, dense_mass=True)


def _resampled(points, log_weights, seed, evaluations, log_z):
    weights = special.softmax(np.asarray(log_weights, float))
    chosen = np.random.default_rng(seed).choice(len(weights), DRAWS, p=weights)
    return Result(np.asarray(points)[chosen], 1 / (weights**2).sum(), evaluations, lambda: log_z)


def _prior_draws(posterior, seed, count):
    rng = np.random.default_rng(seed)
    return jnp.asarray(rng.normal(0, posterior.prior_sd, (count, posterior.dimension)))


def smc(posterior, seed, budget=1, moves=5, leaps=10):
    """HMC moves, scaled to the particles' spread, with a step size adapted between rounds."""

    def algorithm(step_size, variances):
        hmc = {"step_size": step_size, "inverse_mass_matrix": variances}
        return blackjax.adaptive_tempered_smc(
            posterior.log_prior,
            posterior.log_likelihood,
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(hmc | {"num_integration_steps": leaps}),
            blackjax.smc.resampling.systematic,
            target_ess=0.7,
            num_mcmc_steps=moves,
        )

    @jax.jit
    def advance(key, state, step_size):
        state, info = algorithm(step_size, state.particles.var(axis=0)).step(key, state)
        step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.75))
        return state, step_size, info.log_likelihood_increment

    step_size, log_z, rounds = jnp.float32(0.2), 0.0, 0
    state = algorithm(step_size, jnp.ones(1)).init(_prior_draws(posterior, seed, budget * DRAWS))
    while state.tempering_param < 1:
        key, rounds = jax.random.fold_in(jax.random.key(seed), rounds), rounds + 1
        state, step_size, gain = advance(key, state, step_size)
        log_z += float(gain)
    evaluations = rounds * budget * DRAWS * moves * leaps
    return _resampled(state.particles, np.log(state.weights), seed, evaluations, log_z)


def nested(posterior, seed, budget=1):
    """Twice the dimension in slice steps, and a stop when e⁻³ of the evidence is left."""
    live = round(2000 * budget**0.5)
    steps, key = round(max(5, 2 * posterior.dimension) * budget**0.5), jax.random.key(seed)
    algorithm = blackjax.nss(posterior.log_prior, posterior.log_likelihood, steps, live // 10)
    state, step = algorithm.init(_prior_draws(posterior, seed, live)), jax.jit(algorithm.step)
    dead, evaluations = [], live
    while not state.integrator.logZ_live - state.integrator.logZ < -3:
        state, info = step(jax.random.fold_in(key, len(dead)), state)
        dead.append(info._replace(update_info=None))
        slices = jax.device_get(info.update_info)
        evaluations += (2 + slices.num_expansions + slices.num_shrink).sum()
    final = utils.finalise(state, dead, update_info=False)
    log_weights = special.logsumexp(utils.log_weights(key, final, shape=20), axis=-1, b=1 / 20)
    log_z = special.logsumexp(log_weights)
    return _resampled(final.particles.position, log_weights, seed, evaluations, log_z)


def nautilus(posterior, seed):
    """Its defaults, with the exploration discarded as its docs advise for unbiased results."""
    batched = jax.jit(jax.vmap(posterior.log_likelihood))
    sampler = Sampler(
        lambda cube: stats.norm.ppf(cube, 0, posterior.prior_sd),
        lambda x: np.asarray(batched(x), float),
        n_dim=posterior.dimension,
        vectorized=True,
        seed=seed,
    )
    sampler.run(n_eff=DRAWS, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    return _resampled(points, log_weights, seed, sampler.n_like, sampler.log_z)


SAMPLERS = {f.__name__: f for f in (sfs, sample, min_ess, nuts, nuts_dense, smc, nested, nautilus)}
