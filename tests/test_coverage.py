"""What the fit says of rounding, and of a product's coverage, on plain NumPy densities."""

import numpy as np
import pytest
import seeds
from numpy_problems import normal, problem_of, warmed_up
from scipy import stats

from numpyro_sfs.fit.product.coverage import grainy_choices, lost_choices, rare_choices
from numpyro_sfs.proposals.product import Block, Product

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_a_log_density_too_large_for_its_floats():
    def codes(constant):
        rng = seeds.generator()
        return warmed_up(problem_of(lambda x: (constant - x[:, 0] ** 2 / 2, -x), 1, rng), rng, 100)[
            2
        ]

    assert not codes(1e5) and "coarse_floats" in codes(-1e8)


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

    problem = problem_of(evaluate, 3, rng := seeds.generator())
    walkers = problem.at(rng.normal(rng.choice([-2, 2], (2000, 3)), 0.1))
    seen, scouts = walkers.positions[:200].copy(), np.arange(200) % 4
    assert rare_choices(pairs(), walkers, seen, scouts) == 0
    seen[1:, 0], seen[0, 0] = -2, 2
    assert rare_choices(pairs(), walkers, seen, scouts) == pytest.approx(1 / 2, abs=0.05)

    known, new = (normal([x, 2, -2], 0.1) for x in (2.0, 7.0))
    empty = new._replace(mean=np.array([2.0, 7, -2]))
    assert lost_choices(problem, rng, pairs(), walkers, [known, empty]) == 0
    assert lost_choices(problem, rng, pairs(), walkers, [known, new]) == pytest.approx(
        1 / 3, abs=0.1
    )

    assert grainy_choices(pairs(), 1e-7, 0.5) == pytest.approx(0)
    assert grainy_choices(pairs((-2.0, 1e7)), 1e-7, 0.5) == pytest.approx(1 - 0.55**3)
