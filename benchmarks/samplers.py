"""SFS and its peers. Each takes a posterior and a seed, and returns a `Result`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

from numpyro_sfs import SFS, log_evidence

DRAWS = 4000


class Result(NamedTuple):
    draws: np.ndarray
    ess: float  # for weighted samplers, Kish's: an upper bound
    evaluations: float  # while drawing; warm-up is not counted for SFS and NUTS
    log_z: object = lambda: np.nan  # called after the clock has stopped


def _chains(kernel, seed, num_samples=DRAWS // 4):
    options = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=num_samples, **options)
    mcmc.run(jax.random.key(seed), extra_fields=["num_steps"])
    draws = np.asarray(mcmc.get_samples(group_by_chain=True)["x"])
    evaluations = float(np.sum(np.asarray(mcmc.get_extra_fields()["num_steps"])))
    return mcmc, Result(np.concatenate(draws), effective_sample_size(draws).min(), evaluations)


def sfs(posterior, seed, num_samples=DRAWS // 4):
    mcmc, result = _chains(SFS(posterior.model), seed, num_samples)
    return result._replace(log_z=lambda: log_evidence(mcmc).value)


def nuts(posterior, seed):
    return _chains(NUTS(posterior.model), seed)[1]


def nuts_dense(posterior, seed):
    return _chains(NUTS(posterior.model, dense_mass=True), seed)[1]


def _resampled(points, log_weights, seed, evaluations, log_z):
    weights = special.softmax(np.asarray(log_weights, float))
    chosen = np.random.default_rng(seed).choice(len(weights), DRAWS, p=weights)
    return Result(np.asarray(points)[chosen], 1 / (weights**2).sum(), evaluations, lambda: log_z)


def _prior_draws(posterior, seed, count):
    rng = np.random.default_rng(seed)
    return jnp.asarray(rng.normal(0, posterior.prior_sd, (count, posterior.dimension)))


def smc(posterior, seed, moves=5, leaps=10):
    """HMC moves, scaled to the particles' spread, with a step size adapted between rounds."""
    import blackjax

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
    state = algorithm(step_size, jnp.ones(1)).init(_prior_draws(posterior, seed, DRAWS))
    while state.tempering_param < 1:
        key, rounds = jax.random.fold_in(jax.random.key(seed), rounds), rounds + 1
        state, step_size, gain = advance(key, state, step_size)
        log_z += float(gain)
    evaluations = rounds * DRAWS * moves * leaps
    return _resampled(state.particles, np.log(state.weights), seed, evaluations, log_z)


def nested(posterior, seed, live=2000):
    """Twice the dimension in slice steps, and a stop when e⁻³ of the evidence is left."""
    import blackjax
    from blackjax.ns import utils

    steps, key = max(5, 2 * posterior.dimension), jax.random.key(seed)
    algorithm = blackjax.nss(posterior.log_prior, posterior.log_likelihood, steps, live // 10)
    state, step, dead = (
        algorithm.init(_prior_draws(posterior, seed, live)),
        jax.jit(algorithm.step),
        [],
    )
    while not state.integrator.logZ_live - state.integrator.logZ < -3:
        state, info = step(jax.random.fold_in(key, len(dead)), state)
        dead.append(info._replace(update_info=None))
    final = utils.finalise(state, dead, update_info=False)
    log_weights = np.asarray(utils.log_weights(key, final, shape=20), float).mean(axis=-1)
    log_z = special.logsumexp(log_weights)
    return _resampled(final.particles.position, log_weights, seed, np.nan, log_z)


def nautilus(posterior, seed):
    """Its defaults, with the exploration discarded as its docs advise for unbiased results."""
    from nautilus import Sampler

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


SAMPLERS = {f.__name__: f for f in (sfs, nuts, nuts_dense, smc, nested, nautilus)}
