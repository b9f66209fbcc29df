"""Which discrete sites are summed out, what their sum weighs, and the draws of them."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import montecarlo
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from montecarlo import independent_mean_matches, mean_matches
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import special
from tiers import in_long_tier

from numpyro_sfs import SFS, sample, sample_many
from numpyro_sfs.model import backward_sampling, summing, switched_off

pytestmark = pytest.mark.filterwarnings("ignore:Some algorithms will automatically")
SIGNAL = np.array([0.2, 1.4, 0.9, 2.3])


target_of = functools.partial(montecarlo.target_of, use_gradient=False)


def valves(act, is_inside=False):
    drift = numpyro.sample("drift", dist.Normal())
    with numpyro.plate("valve", 24):
        leaks = numpyro.sample("leaks", dist.Bernoulli(0.02))
        if is_inside:
            numpyro.sample("flow", dist.Normal(drift + 2 * act(leaks)), obs=np.zeros(24))
    if not is_inside:
        numpyro.sample("flow", dist.Normal(drift + 2 * act(leaks)), obs=0.0)


@pytest.mark.parametrize(
    ("act", "is_inside", "is_summed"),
    [
        (lambda z: z, True, True),
        # No assignment that is tried has this total, so only the program shows it.
        (lambda z: z.sum() == 20, False, False),
        (lambda z: z.any(), True, False),
        in_long_tier(lambda z: 1 - z.all(), True, False),
    ],
)
def test_indicators_that_act_together_are_not_summed_one_by_one(act, is_inside, is_summed):
    assert bool(target_of(lambda: valves(act, is_inside)).sites.discrete) == is_summed


@pytest.mark.parametrize("sums_out", [True, False])
def test_the_rows_that_a_mask_leaves_unused_weigh_nothing(sums_out):
    def model():
        chance = numpyro.sample("chance", dist.Uniform())
        with numpyro.plate("toss", 3), handlers.scale(scale=np.array([3.0, 3.0, 1.0])):
            seen = np.arange(3) < 2
            numpyro.sample("head", dist.Bernoulli(chance), obs=np.ones(3, int), obs_mask=seen)

    points = [[0.0]] if sums_out else np.c_[np.zeros(8), np.indices((2, 2, 2)).reshape(3, 8).T]
    values = jax.jit(target_of(model, sums_out=sums_out).density.values)(jnp.array(points))
    # Six heads at a chance of a half, and the Jacobian there.
    assert special.logsumexp(values) == pytest.approx(np.log(2.0**-6 / 4), abs=1e-5)


def test_a_mask_is_kept_whatever_the_sites_name():
    def model():
        numpyro.sample("x", dist.Uniform())
        numpyro.sample("side_unobserved", dist.Bernoulli(0.9).mask(False))

    (value,) = jax.jit(target_of(model, sums_out=True).density.values)(jnp.zeros((1, 1)))
    assert value == pytest.approx(np.log(2 / 4))


@pytest.mark.parametrize(
    ("count", "minds_time", "is_summed"),
    [in_long_tier(3, True, True), (10, True, False), in_long_tier(10, False, True)],
)
def test_a_slow_sum_is_made_only_for_a_stored_run(count, minds_time, is_summed):
    def model():
        effects = np.linspace(0, 1, 200) ** np.arange(count)[:, None]
        mean = sum(numpyro.sample(f"on{i}", dist.Bernoulli(0.5)) * x for i, x in enumerate(effects))
        with numpyro.plate("row", 200):
            noise = numpyro.sample("level", dist.Normal())
            numpyro.sample("y", dist.Normal(mean + noise), obs=effects[0])

    assert bool(target_of(model, minds_time=minds_time).sites.discrete) == is_summed


def stages():
    """A chain that never goes back, beside a site that is none of its steps."""
    numpyro.sample("idle", dist.Normal())
    gain = numpyro.sample("gain", dist.DiscreteUniform(1, 2))
    onward = np.array([0.3, 0.6])[:, None, None]
    moves = jnp.asarray(np.eye(3) + onward * (np.eye(3, k=1) - np.diag([1, 1, 0])))

    def step(last, y):
        stage = numpyro.sample("stage", dist.Categorical(moves[gain - 1, last]))
        numpyro.sample("y", dist.Normal(gain * stage, 0.8), obs=y)
        return stage, None

    scan(step, 0, jnp.asarray(SIGNAL))


def stages_truth():
    """Every assignment, with the gain first, and its probability."""
    rows = np.array(list(itertools.product([1, 2], *[range(3)] * 4)))

    def plain(row):
        return log_density(stages, (), {}, {"idle": 0.0, "gain": row[0], "stage": row[1:]})[0]

    return rows, special.softmax(np.asarray(jax.jit(jax.vmap(plain))(rows), float))


@pytest.mark.parametrize("is_sound", [True, in_long_tier(False)])
def test_the_states_of_a_scan_are_drawn_jointly(is_sound, monkeypatch):
    if not is_sound:
        summed = backward_sampling._sum_with_one_derivative
        monkeypatch.setattr(
            backward_sampling, "_sum_with_one_derivative", lambda x, u: summed(x, u**2)
        )
    positions = seeds.generator().normal(size=(4000, 1)).astype("f4")
    found = jax.jit(jax.vmap(target_of(stages).latent_sites))(positions)
    (rows, chances), drawn = stages_truth(), np.c_[found["gain"], found["stage"]]
    is_each = (drawn[:, None] == rows).all(axis=2)
    assert is_each[:, chances > 1e-20].any(axis=1).all()
    notable = chances > 0.01
    assert independent_mean_matches(is_each[:, notable], chances[notable]) == is_sound


@pytest.mark.long
def test_they_are_in_the_container_with_their_log_likelihood():
    result, (rows, chances) = sample(stages, num_chains=1, seed=seeds.SEED), stages_truth()
    found = result.posterior
    assert mean_matches(found["stage"], chances @ rows[:, 1:])
    means = found["gain"].values[..., None] * found["stage"].values
    np.testing.assert_allclose(
        result.log_likelihood["y"], dist.Normal(means, 0.8).log_prob(SIGNAL), rtol=1e-5
    )


def either_side(y=1.0):
    side = numpyro.sample("side", dist.Bernoulli(0.5))
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()) + side), obs=y)


@pytest.mark.long
def test_what_was_stored_with_a_sum_that_is_now_too_slow_goes_on(tmp_path, monkeypatch):
    options = {"num_chains": 1, "num_warmup": 100, "num_samples": 200, "seed": seeds.SEED}

    def results():
        many = sample_many(either_side, [1.0], folder=tmp_path / "many", **options)
        return sample(either_side, checkpoint=tmp_path / "run", **options), many[0]

    before, kernel = results(), SFS(either_side)
    kernel.postprocess_fn((), {})
    monkeypatch.setattr(summing, "_is_slower_than_sampling", lambda *_: True)
    assert target_of(either_side).sites.integers
    for old, new in zip(before, results(), strict=True):
        np.testing.assert_array_equal(old.posterior["x"], new.posterior["x"])
    assert "side" not in pickle.loads(pickle.dumps(kernel)).postprocess_fn((), {})({"x": 0.0})


@pytest.mark.parametrize(
    ("way", "is_guarded"),
    [("parallel", True), ("sequential", True), in_long_tier("parallel", False)],
)
def test_a_rate_that_is_switched_off_leaves_the_gradient_whole(way, is_guarded, monkeypatch):
    counts = np.array([0, 7, 0, 4])

    def model():
        rate = jnp.exp(numpyro.sample("log_rate", dist.Normal()))
        with numpyro.plate("site", 4):
            is_there = numpyro.sample("there", dist.Bernoulli(0.5), infer={"enumerate": way})
            numpyro.sample("y", dist.Poisson(is_there * rate, validate_args=False), obs=counts)

    if not is_guarded:
        monkeypatch.setattr(switched_off, "_with_guards", lambda distribution: distribution)
    target = montecarlo.target_of(model)
    point = np.r_[0.5, counts > 0].astype("f4")[: target.layout.dimension]
    step = 0.01 * (np.arange(len(point)) == 0)
    values, scores = target.density.values_and_scores(
        jnp.array([point, point + step, point - step])
    )
    assert np.isclose(scores[0, 0], (values[1] - values[2]) / 0.02, rtol=1e-2) == is_guarded


def test_a_likelihood_of_ones_own_need_not_state_its_support():
    class Own(dist.Distribution):
        def log_prob(self, value):
            return -(value**2)

    law = Own((2,), validate_args=False).to_event(1)
    model = switched_off.FiniteSlopes(lambda: numpyro.sample("y", law, obs=np.array([1.0, 2.0])))
    assert numpyro.infer.util.log_density(model, (), {}, {})[0] == -5
