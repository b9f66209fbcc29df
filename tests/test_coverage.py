"""What the search says of its own luck, on plain NumPy densities."""

import numpy as np
import pytest
from scipy import stats

from numpyro_sfs.fit.choice_coverage import grainy_choices, lost_choices, rare_choices
from numpyro_sfs.fit.own_scout import start_chain
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.search import Search
from numpyro_sfs.fit.starts import Starts, survey
from numpyro_sfs.fit.warmup import Request, fit
from numpyro_sfs.mixture.product import Block, Product
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import diagonal_scale

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def problem_of(evaluate, dimension, has_gradient=True, guess=np.nan, **options):
    prior = np.random.default_rng(0).normal(0, 3, (2048, dimension)).astype(np.float32)
    return Problem(evaluate, prior, np.full(dimension, guess), 2.0, has_gradient, **options)


def with_a_needle(place, sd):
    """Half of the mass is in a needle to which no slope leads."""

    def evaluate(x):
        is_near = (np.abs(x - place) < 8 * sd).all(axis=1, keepdims=True)
        mean, scale = np.where(is_near, place, 0.0), np.where(is_near, sd, 1.0)
        return stats.norm.logpdf(x, mean, scale).sum(axis=1), (mean - x) / scale**2

    return evaluate


def test_a_mode_that_one_climb_found_is_not_vouched_for_by_scouts_that_start_on_it():
    problem, rng = problem_of(with_a_needle(9.0, 1e-3), 3), np.random.default_rng(0)
    starts = Starts(problem, rng)
    search = Search(problem, rng, starts, 300)
    finds = search.first_round(
        survey(problem, rng, starts)._replace(positions=np.full((1, 3), 9.001))
    )
    sent = search.num_scouts
    search.comb(Reference.of([find.gaussian for find in finds], [0.0, 0.0], 2.0))
    (needle,) = (find for find in finds if find.gaussian.mean[0] > 8)
    assert (needle.hits, len(needle.scouts), search.num_scouts) == (1, 1, sent)


@pytest.mark.parametrize("is_costly", [False, True])
@pytest.mark.parametrize(("dimension", "sd"), [(2, 1.0), (6, 0.01)])
def test_a_later_chain_follows_its_guess_without_gradients(is_costly, dimension, sd):
    options = {"evaluate": with_a_needle(80.0, sd), "dimension": dimension, "is_costly": is_costly}
    rng = np.random.default_rng(0)
    shared = fit(problem_of(has_gradient=False, **options), rng, Request(200))
    own = start_chain(problem_of(has_gradient=False, guess=80 + sd, **options), rng, shared)
    # 256 points of a rough Gaussian weigh it to about a tenth.
    assert abs(own.stray_mass - 1 / 2) < 0.2


def test_a_log_density_too_large_for_its_floats():
    def grainy_share(constant):
        problem = problem_of(lambda x: ((constant - x**2 / 2).astype("f4")[:, 0], -x), 1)
        return fit(problem, np.random.default_rng(0), Request(100)).plan.forecast.grainy_share

    assert grainy_share(1e5) == 0 and grainy_share(-1e8) == pytest.approx(1)


def pairs(places=(-2.0, 2.0), sd=0.1):
    """Three blocks with two modes each, and the wide component."""
    means, roots = np.array([*places, 0.0])[:, None], np.array([sd, sd, 5.0])[:, None, None]
    weights = np.log([0.45, 0.45, 0.1])
    return Product.of([Block(np.array([axis]), weights, means, roots) for axis in range(3)])


def test_a_product_knows_its_rare_its_lost_and_its_grainy_choices():
    def evaluate(x):
        modes = stats.norm.pdf(x[..., None], [-2, 2, 7], 0.1)
        modes[:, 1:, 2] = 0
        return np.log(modes.sum(axis=-1)).sum(axis=1), x

    problem, rng = problem_of(evaluate, 3), np.random.default_rng(0)
    walkers = problem.at(rng.normal(rng.choice([-2, 2], (2000, 3)), 0.1))
    seen, scouts = walkers.positions[:200].copy(), np.arange(200) % 4
    assert rare_choices(pairs(), walkers, seen, scouts) == 0
    seen[1:, 0], seen[0, 0] = -2, 2
    assert rare_choices(pairs(), walkers, seen, scouts) == pytest.approx(1 / 2, abs=0.05)

    known, new = (
        Gaussian(np.array([x, 2, -2]), diagonal_scale(np.full(3, 0.1))) for x in (2.0, 7.0)
    )
    empty = new._replace(mean=np.array([2.0, 7, -2]))
    assert lost_choices(problem, rng, pairs(), walkers, [known, empty]) == 0
    assert lost_choices(problem, rng, pairs(), walkers, [known, new]) == pytest.approx(
        1 / 3, abs=0.1
    )

    assert grainy_choices(pairs(), 1e-7, 0.5) == pytest.approx(0)
    assert grainy_choices(pairs((-2.0, 1e7)), 1e-7, 0.5) == pytest.approx(1 - 0.55**3)
