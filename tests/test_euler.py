"""The published sampler as a kernel: right where it can be, and never silently wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from jax.tree_util import Partial
from models import flat_model
from montecarlo import draws, evidence_matches, independent_mean_matches, make, moments_match, run
from tiers import in_long_tier

from numpyro_sfs import SFS, GaussianMixture, SFSWarning, diagnose, to_inference_data
from numpyro_sfs.checks.paths import judge_modes
from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.paper.drifts import Estimator
from numpyro_sfs.paper.euler import Scheme, run_paths

STREAM = noise.stream_of(seeds.key())
GENTLE = flat_model(lambda x: -jnp.sum((x - 0.5) ** 2) / 3, 2)


def paths(log_density, scheme, count=20_000):
    density = Density(Partial(jax.value_and_grad(log_density)))
    return jax.jit(lambda stream: run_paths(stream, density, scheme, count, 1)[1])(STREAM)


@pytest.mark.parametrize(
    "scheme",
    [
        Scheme(Estimator(2.0), 8, 30),
        Scheme(Estimator(2.0), 8, 30, fresh_particles=True),
        in_long_tier(Scheme(Estimator(2.0, use_gradient=True), 8, 30)),
        Scheme(Estimator(2.0, rho=0.2, log_normalizer=1.5), 8, 30),
    ],
)
def test_at_eight_steps_only_weighted_paths_are_right(scheme):
    target = GaussianMixture([0.8, 0.2], [2.5, -1.0], [0.5, 0.5])
    found = paths(lambda x: target.log_prob(x) + 1.5, scheme)
    x, weights = found.positions[:, 0], np.exp(found.log_weights - 1.5)
    assert independent_mean_matches(weights, 1)
    deviations = np.c_[x - 1.8, x**2 - 5.7, (abs(x - 2.5) < 0.5) - 0.8 * math.erf(0.5)]
    assert independent_mean_matches(weights[:, None] * deviations, 0)
    assert not independent_mean_matches(deviations, 0)


def test_steps_with_no_density_leave_the_path_finite():
    found = paths(lambda x: jnp.where(x[0] > 3, -x[0], jnp.nan), Scheme(Estimator(2.0), 20, 5))
    assert np.isfinite(found.positions).all() and not np.isnan(found.log_weights).any()
    assert np.all(np.isfinite(found.log_weights) == (found.positions[:, 0] > 3))


@pytest.mark.long
def test_memory_does_not_grow_with_the_steps():
    def memory(steps):
        density, scheme = Density(Partial(jnp.sum), False), Scheme(Estimator(2.0), steps, 50)
        compiled = jax.jit(lambda s: run_paths(s, density, scheme, 8, 3)).lower(STREAM).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(100_000) == memory(10)


@pytest.mark.long
def test_a_gentle_target_is_right_and_raises_no_warning(optimised):
    options = {"scheme": "euler", "num_steps": 100}
    mcmc = run(GENTLE, sfs=options, num_chains=2, num_samples=1000, chain_method="vectorized")
    assert moments_match(draws(mcmc, "x"), 0.5, 1.5)
    assert evidence_matches(mcmc, np.log(3 * np.pi))
    statistics = to_inference_data(mcmc).sample_stats
    assert independent_mean_matches(np.exp(statistics["log_weight"].values.ravel()), 3 * np.pi)


@pytest.mark.long
def test_a_new_key_gives_new_draws_though_paths_are_made_ahead():
    mcmc = run(GENTLE, sfs={"scheme": "euler", "num_steps": 100}, num_samples=10)
    mcmc.post_warmup_state, seen = mcmc.last_state, []
    for seed in (1, 2, 1):
        mcmc.run(seeds.key(seed))
        seen.append(draws(mcmc, "x"))
    assert not np.isin(seen[0], seen[1]).any() and len(np.unique(seen[0])) == 20
    np.testing.assert_array_equal(seen[0], seen[2])


@pytest.mark.long
def test_warmup_iterations_make_no_paths():
    mcmc = make(SFS(GENTLE, scheme="euler", num_steps=100), num_warmup=500)
    mcmc.warmup(seeds.key(), collect_warmup=True)
    assert len(np.unique(draws(mcmc, "x"))) == 2


@pytest.mark.parametrize(
    ("mixture", "code"),
    [
        (GaussianMixture([1], [[6.0, 6.0]], [0.001]), "uneven_weights"),
        # Paths to the near mode have nearly equal weights, so only the search can tell.
        (GaussianMixture([1, 1], [[0.0, 0.0], [14.0, 14.0]], [2.0, 0.5]), "missed_mass"),
    ],
)
def test_wrong_draws_warn_and_point_to_the_default(mixture, code):
    with pytest.warns(SFSWarning) as caught:
        options = {"scheme": "euler", "num_steps": 100}
        mcmc = run(flat_model(mixture.log_prob, 2), sfs=options, num_samples=300)
    assert any(code in str(w.message) and "guided" in str(w.message) for w in caught)
    assert code in [finding.code for finding in diagnose(mcmc)]


@pytest.mark.parametrize(("share", "codes"), [(0.5, []), (0.57, ["biased_modes"])])
def test_mode_shares_that_the_weights_contradict(share, codes):
    rng = seeds.generator()
    labels = (rng.random(2000) < share).astype(int)
    log_weights = np.log(np.where(labels, 0.5 / share, 0.5 / (1 - share))) + rng.normal(
        0, 0.6, 2000
    )
    assert [finding.code for finding in judge_modes(log_weights, labels)] == codes
