"""Modes in a few coordinates of a larger model: scans, steps, carried jumps and blocks."""

import densities
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import search as bench
import seeds
from hypothesis import given
from hypothesis import strategies as st
from montecarlo import draws, evidence_matches, mean_matches, run
from numpy_problems import bowl, normal, problem_of, warmed_up
from scipy import special, stats

from numpyro_sfs import modes
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.refit import completed
from numpyro_sfs.fit.search import lines
from numpyro_sfs.fit.search.starts import Starts
from numpyro_sfs.moves.carry import Carry
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import DenseScale
from numpyro_sfs.results.reach import smallest_basin

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SEEDS = st.integers(0, 2**32 - 1)


def uneven_lines_of(density, mode, rng):
    problem = problem_of(density, len(mode.mean), rng)
    around = problem.at(mode.color(rng.standard_normal((128, len(mode.mean)))))
    return lines.uneven_lines(problem, rng, Starts(problem, rng), mode, around)


@given(SEEDS)
def test_no_line_of_a_log_concave_density_is_scanned(seed):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((20, 6)) * 10 ** rng.uniform(-1, 1, 6)

    def logistic_regression(x):
        logits, (values, scores) = x @ design.T, bowl(x)
        return values - np.logaddexp(0, logits).sum(axis=1), scores - special.expit(logits) @ design

    assert not uneven_lines_of(logistic_regression, normal(rng.normal(0, 0.3, 6), 0.2), rng)


@given(SEEDS)
def test_only_the_axis_with_a_periodogram_is(seed):
    rng = np.random.default_rng(seed)
    density = densities.aliases(rng, 6, 40)
    mode = Gaussian(
        density.centres[density.weights.argmax()],
        DenseScale(np.diag(density.sds), np.diag(1 / density.sds), 0),
    )
    assert [x.dual.tolist() for x in uneven_lines_of(density.at, mode, rng)] == [[1, 0, 0, 0, 0, 0]]


def random_scale(rng, dimension):
    factor = rng.standard_normal((dimension, dimension)) * 10 ** rng.uniform(-3, 3, (dimension, 1))
    return DenseScale(factor, np.linalg.inv(factor), np.linalg.slogdet(factor)[1])


@given(SEEDS)
def test_aligning_keeps_the_density_and_gives_one_covariance_one_root(seed):
    rng = np.random.default_rng(seed)
    scale, turn = random_scale(rng, 4), stats.ortho_group.rvs(4, random_state=rng)
    turned = scale.then(DenseScale(turn, turn.T, 0.0))
    mixture = Reference.of([Gaussian(np.zeros(4), x) for x in (scale, turned)], [0, 0], 2.0)
    aligned, x = mixture.aligned(), mixtures.draw(rng, mixture, 8)
    np.testing.assert_allclose(aligned.log_terms(x), mixture.log_terms(x), atol=1e-5)
    np.testing.assert_allclose(*(part.whiten(x) for part in aligned.components()), atol=1e-6)


@given(SEEDS)
def test_a_missing_gradient_is_that_of_the_gaussian_with_the_points_moments(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((50, 4)) @ (np.eye(4) + 0.3 * rng.standard_normal((4, 4)))
    scores = (x.mean(axis=0) - x) @ np.linalg.inv(np.cov(x.T, bias=True))
    is_unknown = np.array([True, False, True, False])
    found = completed(x, scores * ~is_unknown, np.full(50, 1 / 50), is_unknown)
    np.testing.assert_allclose(found, scores, atol=1e-6 * np.abs(scores).max())


@given(st.integers(1, 10**5))
def test_the_stated_basin_is_missed_one_time_in_twenty(starts):
    assert stats.binom.pmf(0, starts, smallest_basin(starts)) == pytest.approx(0.05)


@pytest.mark.long
def test_blocks_with_many_narrow_peaks_each_are_all_found():
    outcome = bench.warm_up("gradients", "6 blocks with 3 of 40 aliases, d = 12", seeds.SEED)
    assert not outcome.has_missed and not outcome.codes and outcome.overlap > 0.5


@pytest.mark.long
def test_blocks_beside_a_symmetry_are_too():
    def family(rng):
        centres = np.array([[-0.8, 0.8], [0.8, -0.8]])
        labels = densities.Modes(densities.NORMAL, centres, np.array(0.1), np.full(2, 0.5))
        return densities.Beside((labels, *(densities.aliases(rng, 1, 40) for _ in range(6))))

    outcome = bench.warm_up("gradients", family, seeds.SEED)
    assert not outcome.has_missed and not outcome.codes


@pytest.mark.long
def test_the_work_of_carried_jumps_weighs_modes_that_fresh_points_cannot():
    rng = seeds.generator()
    density = densities.opposite(rng, 60, densities.banana(0.6), sd=0.08, weight=0.25)
    found, _, codes = warmed_up(problem_of(density.at, 60, rng), rng)
    reference = found.plan.reference
    is_second = reference.centres() @ density.centres[1] > 0
    # Bennett's estimate from 32 jumps each way has an error of about 0.3 nats.
    log_odds = special.logit(np.exp(reference.log_weights) @ is_second)
    assert found.plan.find(Carry) and abs(log_odds - special.logit(0.25)) < 1.2 and not codes


GROUPS, TIMES = 28, np.linspace(0.01, 0.99, 84)
MEMBERS = np.arange(len(TIMES)) % GROUPS
# A rise and a fall, of which one change point can explain only one.
LEVELS = 1.2 * (abs(TIMES - 0.5) < 0.27) + np.random.default_rng(3).normal(0, 0.8, len(TIMES))


def change_over_groups():
    when = numpyro.sample("when", dist.Uniform(0, 1))
    change = numpyro.sample("change", dist.Normal(0, 2))
    level = numpyro.sample("level", dist.Normal(0.6, 0.5).expand([GROUPS]))
    numpyro.sample("y", dist.Normal(level[MEMBERS] + change * (when < TIMES), 0.8), obs=LEVELS)


@pytest.mark.long
def test_a_change_point_over_groups(optimised):
    edges, shared = (
        np.r_[0, TIMES, 1],
        0.25 * np.equal.outer(MEMBERS, MEMBERS) + 0.64 * np.eye(len(TIMES)),
    )
    middles = (edges[1:] + edges[:-1]) / 2
    logs = np.log(np.diff(edges)) + [
        stats.multivariate_normal.logpdf(LEVELS - 0.6, cov=shared + 4 * np.outer(x, x))
        for x in middles[:, None] < TIMES
    ]
    mcmc = run(change_over_groups, num_samples=1500)
    assert mcmc.last_state.adapt_state["is_stepped"].sum() == 1
    assert mean_matches(draws(mcmc, "when"), special.softmax(logs) @ middles)
    assert evidence_matches(mcmc, special.logsumexp(logs))
    assert "along a line that was scanned" in str(modes(mcmc))


def skewed_either_way():
    """Too skewed for fresh jumps. The sign moves every other coordinate, by no symmetry."""
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (41,)))
    first, second = (
        dist.Normal(side, 0.1).log_prob(x[0]) + dist.Gumbel(0.5 * side, scale).log_prob(x[1:]).sum()
        for side, scale in ((-1.0, 1.0), (1.5, 0.8))
    )
    numpyro.factor("either", jnp.logaddexp(np.log(0.3) + first, np.log(0.7) + second))


@pytest.mark.long
def test_modes_that_resemble_each_other_and_no_gaussian(optimised):
    mcmc = run(skewed_either_way, num_samples=1000)
    assert "carry" in mcmc.last_state.adapt_state
    assert mean_matches(draws(mcmc, "x")[..., 0] > 0, 0.7) and len(modes(mcmc).weights) == 2


def test_steps_are_found_though_the_heaviest_mode_has_none():
    """A level changes at `x[0]` by `x[1]`, which is zero in the heavier mode."""
    times = np.linspace(-2, 2, 40)

    def density(x):
        size = np.maximum(x[:, 1] - 1, 0) * np.abs((x[:, :1] > times).sum(axis=1) - 20)
        either = np.logaddexp(-50 * x[:, 1] ** 2, 1 - 50 * (x[:, 1] - 2) ** 2)
        slope = -100 * (x[:, 1] - 2 * (x[:, 1] > 1)) - size / np.maximum(x[:, 1] - 1, 1e-9)
        return either - size - x[:, 0] ** 2 / 2, np.c_[-x[:, 0], slope]

    rng = seeds.generator()
    found, _, _ = warmed_up(problem_of(density, 2, rng), rng, 200)
    assert found.plan.is_stepped.tolist() == [True, False]
