"""Hierarchical models, whose effects can be integrated out to give the right answers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from hypothesis import example, given
from hypothesis import strategies as st
from models import flat_model
from montecarlo import (
    LIMIT,
    draws,
    evidence_matches,
    independent_mean_matches,
    mean_matches,
    run,
    target_of,
)
from scipy import special, stats

from numpyro_sfs import SFSWarning, diagnose, log_evidence, modes, to_inference_data
from numpyro_sfs.checks import necks
from numpyro_sfs.core.no_u_turn import Transition
from numpyro_sfs.fit import evidence
from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.refine.warps import learn_warp
from numpyro_sfs.moves.diffuse import Diffuse
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.nuts_tuning import Tuning
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.proposals.warp import Warp
from numpyro_sfs.results.evidence import _effective_size
from numpyro_sfs.run.record import Run
from numpyro_sfs.separation.chains import joined_by_lines

LOG_SCALES = np.linspace(-7, 2, 901)[:, None]


def log_joint(y, centres):
    """Of the log scale and the centre, on a grid, less the centre's prior."""
    variances = 1 + np.exp(2 * LOG_SCALES)
    squares = len(y) * (y.var() + (y.mean() - centres) ** 2)
    likelihood = -(squares / variances + len(y) * np.log(2 * np.pi * variances)) / 2
    return likelihood + stats.norm.logpdf(LOG_SCALES, -0.5, 1.0) + np.log(0.01)


def observe_groups(centre, y):
    scale = numpyro.sample("scale", dist.LogNormal(-0.5, 1.0))
    with numpyro.plate("group", len(y)):
        effect = numpyro.sample("effect", dist.Normal(centre, scale))
        numpyro.sample("y", dist.Normal(effect, 1.0), obs=y)


@pytest.mark.long
def test_a_centred_hierarchy_whose_scale_may_be_near_zero(optimised):
    y, grid = seeds.generator().normal(1.0, 1.05, 60), np.linspace(-1, 3, 801)
    mcmc = run(lambda: observe_groups(numpyro.sample("mean", dist.Normal()), y))
    logs = log_joint(y, grid) + stats.norm.logpdf(grid) + np.log(0.005)
    of_scale, log_scale = special.softmax(logs).sum(axis=1), np.log(draws(mcmc, "scale"))
    assert mean_matches(log_scale, of_scale @ LOG_SCALES[:, 0])
    assert mean_matches(log_scale < -2.005, of_scale @ (LOG_SCALES[:, 0] < -2.005))
    assert mean_matches(draws(mcmc, "mean"), special.softmax(logs).sum(axis=0) @ grid)
    assert evidence_matches(mcmc, special.logsumexp(logs)) and len(modes(mcmc).weights) == 1
    # Jumps that are made in only some of the draws still record the evidence.
    last = mcmc.last_state
    mcmc.post_warmup_state = last._replace(adapt_state=last.adapt_state | {"period": jnp.int32(4)})
    mcmc.run(last.rng_key)
    jumped = int(last.i) + np.flatnonzero(mcmc.get_extra_fields()["accept_prob"])
    assert len(jumped) and not (jumped % 4).any()
    recorded = log_evidence(to_inference_data(mcmc).copy())
    assert abs(recorded.value - special.logsumexp(logs)) < LIMIT * recorded.se


@pytest.mark.long
def test_two_unequal_modes_in_two_hundred_dimensions(optimised):
    y, grid = seeds.generator(1).normal(3.0, 1.4, 198), np.linspace(-3, 3, 6001)

    def model():
        root = numpyro.sample("root", dist.Normal(0.3, 1.0))
        observe_groups(root**2, y)

    mcmc = run(model, num_samples=1500)
    logs = log_joint(y, grid**2) + stats.norm.logpdf(grid, 0.3) + np.log(0.001)
    weights = special.softmax(logs)
    assert mean_matches(draws(mcmc, "root") > 0, weights[:, grid > 0].sum())
    assert not mean_matches(draws(mcmc, "root") > 0, 0.5) and len(modes(mcmc).weights) == 2
    assert mean_matches(np.log(draws(mcmc, "scale")), weights.sum(axis=1) @ LOG_SCALES[:, 0])
    assert evidence_matches(mcmc, special.logsumexp(logs))


@pytest.mark.long
def test_one_mode_that_no_mixture_fits_has_quiet_draws_and_its_evidence_when_asked(optimised):
    mcmc = run(flat_model(lambda x: (2 * x - jnp.exp(x)).sum() + 40, 140), num_chains=2)
    assert mean_matches(draws(mcmc, "x").mean(axis=-1), special.digamma(2))
    assert mcmc.get_extra_fields()["accept_prob"].mean() < 0.1, "jumps should fail here"
    result = to_inference_data(mcmc)
    assert not diagnose(result) and len(modes(result).weights) == 1
    # A copy has no model to anneal on, so it can only doubt what the draws recorded.
    with pytest.warns(SFSWarning, match="few_jumps|heavy_tails|noisy_evidence"):
        log_evidence(result.copy())
    assert evidence_matches(result, 40) and not diagnose(result, evidence=True)
    assert log_evidence(result.copy()) == log_evidence(result) == log_evidence(mcmc)


@pytest.mark.long
def test_a_tail_that_is_far_stiffer_than_the_bulk_is_reached():
    def log_density(x):
        # Past about 1.5 sds of x[0], x[1] narrows to a twentieth, around a bend.
        turn = jax.nn.sigmoid(6 * (x[0] - 1.5))
        return dist.Normal(turn, 20.0**-turn).log_prob(x[1]) - (x @ x - x[1] ** 2) / 2

    x = draws(run(flat_model(log_density, 26)), "x")[..., 0]
    assert mean_matches(x > 1.5, stats.norm.sf(1.5)) and mean_matches(x**2, 1)


def gumbel_evidence(has_gradient):
    """Of a normalised density in ten dimensions, from a reference that is far too narrow."""
    rng = seeds.generator()
    exact = -rng.gumbel(size=(4096, 10))
    problem = Problem(
        lambda x: ((x - np.exp(x)).sum(axis=1), 1 - np.exp(x)), exact, exact[0], 2.0, has_gradient
    )
    narrow = Reference.of([Gaussian(np.zeros(10), diagonal_scale(np.full(10, 0.8)))], [0.0], 2.0)
    with np.errstate(all="ignore"):
        paths = evidence.from_the_reference(problem, rng, narrow, exact)
        return evidence.annealed_evidence(paths, exact, 0.02, 2_000_000)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_annealing_gives_the_evidence(has_gradient):
    value, error = gumbel_evidence(has_gradient)
    assert abs(value) < LIMIT * error < LIMIT * 0.025


def test_annealing_with_moves_at_the_wrong_temperature_does_not(monkeypatch):
    move = evidence._Paths.move
    monkeypatch.setattr(evidence._Paths, "move", lambda p, t, size: move(p, t**2, size))
    value, error = gumbel_evidence(True)
    assert abs(value) > LIMIT * error


@given(seed=st.integers(0, 2**31))
def test_a_warp_has_its_inverse_its_volume_and_its_gradients(seed):
    rng, is_driver = np.random.default_rng(seed), np.arange(5) < 2
    parts = (0.5 * rng.normal(size=(2, 5)) * ~is_driver for _ in range(2))
    warp, x = Warp(rng.normal(size=5), 2 * np.eye(5, 2), *parts), 2 * rng.normal(size=5)
    noncentred, log_volume = warp.noncentre(x)
    np.testing.assert_allclose(warp.recentre(noncentred), x, atol=1e-9)

    def log_density(v):
        """Of the non-centred point, if the target is standard normal."""
        return -(warp.recentre(v) ** 2).sum() / 2 + warp.noncentre(warp.recentre(v))[1]

    steps = 1e-7 * np.diag(np.maximum(np.abs(noncentred), 1))
    jacobian = [
        (warp.recentre(noncentred + h) - warp.recentre(noncentred - h)) / (2 * h.sum())
        for h in steps
    ]
    slope = [
        (log_density(noncentred + h) - log_density(noncentred - h)) / (2 * h.sum()) for h in steps
    ]
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], log_volume, atol=1e-3)
    np.testing.assert_allclose(warp.noncentre_score(x, -x), slope, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(warp.recentre_score(x, warp.noncentre_score(x, -x)), -x, atol=1e-6)


def test_the_warp_of_a_funnel_is_its_non_centring_and_a_gaussian_needs_none():
    normals, weights = seeds.generator().normal(size=(1000, 30)), np.full(1000, 1e-3)
    x = np.c_[normals[:, :2], normals[:, :1] + np.exp(normals[:, 1:2] / 2) * normals[:, 2:]]

    def log_density(x):
        return -x[:2] @ x[:2] / 2 + dist.Normal(x[0], jnp.exp(x[1] / 2)).log_prob(x[2:]).sum()

    warp = learn_warp(x, np.asarray(jax.jit(jax.vmap(jax.grad(log_density)))(x), float), weights)
    noncentred, _ = warp.noncentre(x)
    assert all(np.corrcoef(noncentred[:, i], normals[:, i])[0, 1] > 0.999 for i in range(30))
    assert learn_warp(normals, -normals, weights) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_warp_finds_a_shared_scale_beside_those_of_single_effects(seed):
    """Each of six effects is 1 ± 0.15, and a product of a shared, a local and a raw factor."""
    rng = seeds.generator(seed)
    shared = 0.5 * rng.normal(size=(1000, 1))
    local = 0.4 * rng.standard_t(8, size=(1000, 6)) - shared
    scale, normals = np.exp(-shared - local), rng.normal(size=(1000, 6))
    x = np.c_[shared, local, scale * (1 + 0.15 * normals)]
    pull = normals * (1 / 0.15 + normals) - 1
    scores = np.c_[-pull.sum(axis=1), -pull, -normals / 0.15 / scale]
    noncentred, _ = learn_warp(x, scores, np.full(1000, 1e-3), 6).noncentre(x)
    assert (
        np.median([np.corrcoef(noncentred[:, 7 + i], normals[:, i])[0, 1] for i in range(6)]) > 0.99
    )


def test_a_coordinate_that_is_flat_up_to_a_wall_does_not_spoil_the_warp():
    """Beside a funnel lies the log of a gamma variable of shape 0.02."""
    rng, weights = seeds.generator(), np.full(1000, 1e-3)
    normals = rng.normal(size=(1000, 29))
    flat = np.log(rng.gamma(1.02, size=1000)) + np.log(rng.random(1000)) / 0.02
    scale = np.exp(normals[:, :1] / 2)
    x = np.c_[normals[:, :1], scale * normals[:, 1:], flat]
    pull = (normals[:, 1:] ** 2 - 1).sum(axis=1) / 2 - normals[:, 0]
    scores = np.c_[pull, -normals[:, 1:] / scale, 0.02 - np.exp(flat)]
    noncentred, _ = learn_warp(x, scores, weights).noncentre(x)
    assert all(np.corrcoef(noncentred[:, i], normals[:, i])[0, 1] > 0.99 for i in range(29))
    assert np.corrcoef(noncentred[:, -1], flat)[0, 1] > 0.9


@pytest.mark.parametrize(("lowest", "codes"), [(0.0, []), (0.1, ["heavy_tails"])])
@pytest.mark.parametrize("trials", [(1, 0, 0), (0, 0, 1)], ids=["a component", "the diagonal"])
def test_draws_that_end_in_a_neck_before_its_mass_does(lowest, codes, trials):
    """Exact draws of a funnel with a half-normal scale, and those that are not too narrow."""

    def log_density(x):
        return x[0] - jnp.exp(2 * x[0]) / 2 + dist.Normal(0, jnp.exp(x[0])).log_prob(x[1:]).sum()

    rng = seeds.generator()
    scales = stats.truncnorm.ppf(rng.random((4000, 1)), lowest, np.inf)
    x = np.c_[np.log(scales), scales * rng.normal(size=(4000, 29))].astype("f4")
    reference = Reference.of([Gaussian(np.zeros(30), diagonal_scale(np.ones(30)))], [0.0], 2.0)
    tuning = Tuning.first(np.zeros(1, int), x.mean(axis=0), x.std(axis=0), 0.5, 0.0)
    tuning = tuning._replace(trials=np.array(trials), distances=np.ones((3, 30)))
    plan = Plan(reference, (Diffuse(3, 1, 1, 2, 0.5), Nuts(tuning)))
    target, checks = target_of(flat_model(log_density, 30)), {"has_gradient": np.ones(1)}
    found = necks.judge(
        Run(target, False, {"position": x[None]}, [plan], checks), ["s"] + ["x"] * 29
    )
    assert [doubt.code for doubt in found] == codes
    assert all("low end of `s`" in doubt.seen for doubt in found)


@given(seed=st.integers(0, 2**31), gap=st.sampled_from([0.0, 5.0]))
@example(seed=1753, gap=5.0)
def test_slow_chains_are_joined_within_a_mode_but_not_across_a_hidden_valley(seed, gap):
    """Between two draws the density rises by 25 nats, which is more than the valley takes."""
    centres = np.random.default_rng(seed).normal(size=(12, 100))
    centres[:, 0] += gap * (sides := np.arange(12) % 2 * 2 - 1)

    def log_density(x):
        return np.logaddexp(gap * x[:, 0], -gap * x[:, 0]) - (x**2).sum(axis=1) / 2

    labels = joined_by_lines(log_density, centres)
    assert len(set(labels)) <= 3 if gap == 0 else not {*labels[sides < 0]} & {*labels[sides > 0]}


@given(seed=st.integers(0, 2**31))
def test_a_draw_keeps_to_what_nuts_would_spend_unless_one_trajectory_takes_more(seed):
    rng, ones = np.random.default_rng(seed), np.ones(3)
    tuning = Tuning.first(np.zeros(1, int), 0 * ones, ones, 0.5, free=0.0)._replace(
        costs=2 ** rng.uniform(1, 10, 3), distances=rng.uniform(0.1, 2, (3, 3)), trials=20 * ones
    )
    (chance, moves), best = tuning.work(), tuning.best()
    steps = tuning.num_steps(best, np.linspace(0, 1, 101)).mean()
    assert 0 < chance <= 1 <= moves
    assert moves == 1 or chance * tuning.costs[2] + moves * steps < 1.25 * (tuning.costs[2] + 3)


@pytest.mark.parametrize(("times", "best"), [((2, 1), 0), ((5, 2), 2), ((10, 8), 0)])
def test_a_cheap_frame_that_only_diffuses_gives_way_to_a_diagonal_that_mixes(times, best):
    ones, distances = np.ones(3), 2 / np.sqrt(np.array([[times[0]], [99], [times[1]]]) + 1)
    tuning = Tuning.first(np.zeros(1, int), 0 * ones, ones, 0.5, free=0.0)._replace(
        costs=np.array([100, 100, 300]), distances=distances * ones, trials=20 * ones
    )
    assert tuning.best() == best


def test_the_learned_length_forgets_the_time_when_the_metric_was_poor():
    ones = np.ones(3)
    tuning, after = Tuning.first(np.zeros(1, int), 0 * ones, ones, 0.5, 0.0), jax.jit(Tuning.after)
    for progress in np.linspace(0, 1, 200, endpoint=False):
        steps = 1023 if progress < 0.5 else 63
        done = Transition(ones, 0.0, 0.9, False, steps + 1, steps)
        tuning = after(tuning, 2, done, ones, ones, progress)
    assert 64 < tuning.costs[2] < 128


def test_the_error_of_a_bridge_counts_a_slow_chain_for_what_it_is_worth():
    """The log ratio of N(1, 1) to N(0, 1) is x - 1/2, and the draws of the first come in runs."""
    rng, scores = seeds.generator(), []
    for _ in range(200):
        forward, backward = rng.normal(-0.5, 1, 1000), rng.normal(0.5, 1, 100).repeat(10)
        scores.append([np.divide(*bennett(forward, backward, x)) for x in (_effective_size, len)])
    honest, naive = np.square(scores).T
    assert independent_mean_matches(honest, 1) and not independent_mean_matches(naive, 1)
