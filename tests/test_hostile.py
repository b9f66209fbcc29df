"""The fit on densities that are out to break it, and with stages that fail."""

import itertools

import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy_problems import bowl, normal, problem_of, warmed_up
from scipy import special
from tiers import in_long_tier

from numpyro_sfs.fit import stages, warmup
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.fit.numerics.importance import Weighted
from numpyro_sfs.fit.problem import CHEAP, Problem
from numpyro_sfs.fit.refine import refiner
from numpyro_sfs.fit.refine.improve import refitted
from numpyro_sfs.fit.search import smc
from numpyro_sfs.fit.stages import NoMassError
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.proposals.reference import Reference


def with_a_hole(x):
    values, scores = bowl(x)
    return np.where(np.sin(5 * x[:, 0]) > 0, np.nan, values), scores


def with_a_cliff(x):
    values, scores = bowl(x)
    return values - 1e30 * (x[:, 0] < 0.5), scores


def with_a_flat_direction(x):
    return bowl(x * (np.arange(x.shape[1]) > 0))


def unbounded(x):
    values, scores = with_a_flat_direction(x)
    return values + x[:, 0], scores + (np.arange(x.shape[1]) == 0)


def with_a_pole(x):
    squares = (x**2).sum(axis=1, keepdims=True)
    return -10 * x.shape[1] * np.log(squares[:, 0]), -20 * x.shape[1] * x / squares


def with_wrong_gradients(x):
    return bowl(x)[0], np.where(x > 1, np.inf, 1e20 * x)


def with_one_surviving_weight(x):
    """Its noise is so large that any batch has one point that outweighs all the others."""
    values, scores = bowl(x)
    return values + 1e6 * np.sin(1e5 * x.sum(axis=1)), scores


def nowhere(x):
    return np.full(len(x), np.nan), x


HOSTILE = [
    with_a_hole,
    with_a_cliff,
    with_a_flat_direction,
    unbounded,
    with_a_pole,
    with_wrong_gradients,
    with_one_surviving_weight,
    bowl,
    nowhere,
]


def hostile_cases():
    """Every density in every dimension. Over them, each dimension meets all six settings."""
    settings = list(itertools.product([1.0, 1e-30, 1e30], [True, False]))
    for i, density in enumerate(HOSTILE):
        for j, dimension in enumerate([1, 2, 5, 26]):
            case = density, dimension, *settings[(i + j + j // 2) % len(settings)]
            yield case if dimension == 1 else in_long_tier(*case)


@pytest.mark.parametrize(("density", "dimension", "scale", "has_gradient"), list(hostile_cases()))
def test_the_fit_gives_a_usable_reference_or_finds_no_mass(density, dimension, scale, has_gradient):
    def scaled(x):
        units = np.where(np.arange(dimension) == dimension - 1, scale, 1)
        values, scores = density(x / units)
        return values, scores / units

    problem = problem_of(scaled, dimension, rng := seeds.generator(), has_gradient)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages, "IS_STRICT", False)
        try:
            found, outcome, _ = warmed_up(problem, rng, 100)
        except NoMassError:
            assert problem.history.highest[0] == -np.inf
            return
    reference = found.plan.reference
    assert np.isfinite(outcome.potential_energy) and np.isfinite(outcome.plan.log_z)
    assert special.logsumexp(reference.log_weights) == pytest.approx(0, abs=1e-6)
    drawn = mixtures.draw(rng, reference, 16)
    with np.errstate(all="ignore"):
        assert np.isfinite(mixtures.log_density(reference, drawn)).all()


def two_modes(x):
    terms, scores = zip(*(bowl((x - centre) / 0.1) for centre in (-1, 1)), strict=True)
    shares = special.softmax(terms, axis=0)
    return special.logsumexp(terms, axis=0), (shares[..., None] * scores).sum(axis=0) / 0.1


def fail(*_, **__):
    raise IndexError("a bug")


@pytest.mark.parametrize(
    ("owner", "name", "codes", "has_both_modes"),
    [
        (smc, "tempered_smc", {"failed_stage"}, True),
        (refiner, "refitted", set(), True),
        (warmup, "plan", {"failed_stage"}, False),
    ],
)
def test_a_stage_that_fails_is_dropped(owner, name, codes, has_both_modes, monkeypatch):
    monkeypatch.setattr(owner, name, fail)
    rng = seeds.generator()
    with pytest.raises(IndexError):
        warmed_up(problem_of(two_modes, 2, rng), rng)
    monkeypatch.setattr(stages, "IS_STRICT", False)
    found, outcome, raised = warmed_up(problem_of(two_modes, 2, rng), rng)
    assert raised == codes and np.isfinite(outcome.potential_energy)
    if has_both_modes:
        assert set(np.sign(found.draws.positions[:, 0])) == {-1, 1}
    else:
        assert outcome.plan.find(Nuts)


def test_an_error_of_the_model_itself_is_not_dropped(monkeypatch):
    def breaking(x):
        return fail() if problem.evaluations > 5000 else two_modes(x)

    monkeypatch.setattr(stages, "IS_STRICT", False)
    problem = problem_of(breaking, 2, rng := seeds.generator())
    with pytest.raises(IndexError):
        warmed_up(problem, rng)


def test_a_component_that_has_no_points_keeps_its_shape():
    rng, d = seeds.generator(), 30
    problem = problem_of(bowl, d, rng)
    parts = [normal(np.full(d, mean), 1) for mean in (0.0, 50.0)]
    shares = np.outer([1, 0], np.ones(500))
    pool = Weighted(problem.at(rng.normal(size=(500, d))), np.full(500, 1 / 500), shares, 0.0)
    with np.errstate(all="ignore"):
        means = refitted(Reference.of(parts, [0, 0], 2.0), pool, problem).means
    np.testing.assert_allclose(means, [part.mean for part in parts], atol=0.01)


@given(st.lists(st.floats(), min_size=4, max_size=4))
def test_bennetts_estimate_takes_any_works(works):
    with np.errstate(all="ignore"):
        value, error = bennett(*np.reshape(works, (2, 2)))
    assert error >= 0 and (np.isfinite(value) or error == np.inf)


def test_bennetts_estimate_is_right_beside_absurd_works():
    rng = seeds.generator()
    forward, backward = 3 + rng.normal([[-0.5], [0.5]], 1, (2, 4000))
    forward[:2], backward[:1] = (-1e300, -np.inf), 1e200
    value, error = bennett(forward, backward)
    assert abs(value - 3) < 4.5 * error < 0.1


@pytest.mark.parametrize("dimension", [2, 8])
def test_a_slow_model_gets_a_small_search_that_still_finds_both_modes(dimension):
    counts = []
    for cost in CHEAP, 1000 * CHEAP:
        problem = problem_of(two_modes, dimension, rng := seeds.generator(), cost=cost)
        found, _, codes = warmed_up(problem, rng)
        counts.append(problem.evaluations)
        # That is 4.5 times the error of 256 draws.
        assert not codes and abs((found.draws.positions[:, 0] > 0).mean() - 0.5) < 0.14
    assert counts[1] < min(problem.budget.allowance, counts[0] / 3)


def test_a_small_search_says_so_if_it_keeps_finding_new_optima():
    def rugged(x):
        values, scores = bowl((x - 0.3) / 0.3)
        return values + 20 * np.cos(40 * x).sum(axis=1), scores / 0.3 - 800 * np.sin(40 * x)

    problem = problem_of(rugged, 3, rng := seeds.generator(), cost=1000 * CHEAP)
    assert "short_search" in warmed_up(problem, rng)[2]


def test_an_ascent_that_had_no_gradient_is_no_new_optimum():
    def partly_without(x):
        values, scores = bowl((x - 0.3) / 0.05)
        return values, np.where(np.abs(x - 0.3).max(axis=1)[:, None] < 1, scores / 0.05, np.nan)

    problem = problem_of(partly_without, 3, rng := seeds.generator(), cost=1000 * CHEAP)
    assert not warmed_up(problem, rng)[2] and problem.evaluations < problem.budget.allowance


@pytest.mark.long
def test_a_random_walk_whose_prior_lies_in_the_neck_starts_outside_it():
    """The log of the walk's step is about log 0.3, with a posterior sd of 0.12."""
    rng, n = seeds.generator(), 600
    path = 0.3 * rng.normal(size=n).cumsum()
    y = path - path.mean() + rng.normal(size=n)

    def walk(x):
        log_step, steps, errors = x[:, 0], np.diff(x[:, 1:]), y - x[:, 1:]
        pulls = steps * np.exp(-2 * log_step)[:, None]
        squares = (pulls * steps).sum(axis=1)
        values = -((log_step + 4) ** 2 + squares + (errors**2).sum(axis=1)) / 2 - (n - 1) * log_step
        of_step = squares - (n - 1) - (log_step + 4)
        return values, np.c_[of_step, np.diff(pulls, prepend=0, append=0) + errors]

    log_steps = rng.normal(-4, 1, (512, 1))
    prior = np.c_[log_steps, np.exp(log_steps) * rng.normal(size=(512, n)).cumsum(axis=1)]
    found = warmed_up(Problem(walk, prior, np.full(n + 1, np.nan), 2.0, True), rng, 250)[0]
    assert abs(np.median(found.draws.positions[:, 0]) - np.log(0.3)) < 4.5 * 0.12
