"""Grouping on hand-made draws: labels that an order confuses, and one cloud with many summits."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import flat_model
from montecarlo import target_of

from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.results import regions
from numpyro_sfs.results.grouping import Grouping
from numpyro_sfs.run.record import Run
from numpyro_sfs.structure.relabelling import Relabelling
from numpyro_sfs.structure.shapes import Axis
from numpyro_sfs.structure.symmetry import Symmetry


def run_of(target, draws, parts, **plan):
    """With a component for each of some parts of the draws."""
    fits = [Gaussian(x.mean(axis=0), diagonal_scale(x.std(axis=0))) for x in parts]
    plan = Plan(Reference.of(fits, np.log([len(x) for x in parts]), 2.0), **plan)
    fields = {"position": draws[None].astype("f4")}
    return Run(target, False, fields, [plan], {"has_gradient": np.ones(1)})


# For each component, a place and a size. The last one's place is vague, and its size is its own.
MEANS, SDS = np.array([[-1.0, 1.0, 0.2], [0.0, 0.0, 3.0]]), np.array([[0.1, 0.1, 1.2], [0.1] * 3])


def vague_third():
    both = jnp.stack([numpyro.sample(x, dist.Normal().mask(False).expand([3])) for x in "ab"])
    orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]]
    logs = dist.Normal(MEANS, SDS).log_prob(both[:, jnp.array(orders)].swapaxes(0, 1))
    numpyro.factor("either", jax.nn.logsumexp(logs.sum(axis=(1, 2))))


def test_a_component_that_crosses_the_others_in_the_key_makes_one_mode_and_keeps_its_label():
    target, rng = target_of(vague_third), seeds.generator()
    group = Relabelling.of([Axis(site, 0) for site in target.site_shapes], np.arange(3), 6)
    group = group._replace(key=np.array([8.0, 0.0]))
    exact = rng.normal(MEANS, SDS, (1500, 2, 3)).reshape(-1, 6)
    draws, ordered = (
        group.unfold(exact, group.draw(rng.random((1500, 3)))),
        group.fold(exact, None)[0],
    )
    parts = [ordered[ordered[:, 3:].argmax(axis=1) == rank] for rank in range(3)]
    found = Grouping(run_of(target, draws, parts, symmetry=Symmetry((group,))))
    assert found.regions.max() == 2, "the order should cut the mode"
    assert not found.distinct.any() and found.labels.max() == 5
    (folded,) = found.consistent(draws[None])
    # Whatever their order, each label holds one component in every draw.
    same = np.isclose(folded[:, :3, None], exact[:, None, :3], atol=1e-6).all(axis=0)
    assert same.sum(axis=0).tolist() == [1, 1, 1]


def against_a_bent_wall(x):
    """It rises without bound toward a parabola, outside of which it is zero."""
    gap = (x[0] ** 2 + x[1] ** 2) / 100 - x[2]
    return jnp.where(gap > 0, -0.3 * jnp.log(gap) - 100 * gap, -jnp.inf) - (x[:2] ** 2).sum() / 2


@pytest.mark.parametrize("joins", [True, False])
def test_the_luckiest_draws_beside_a_pole_are_no_modes(joins, monkeypatch):
    if not joins:
        monkeypatch.setattr(regions, "_join_clouds", lambda *_: None)
    rng = seeds.generator()
    place, gap = rng.normal(size=(2000, 2)), 1e-7 + rng.gamma(0.7, 0.01, 2000)
    draws = np.c_[place, (place**2).sum(axis=1) / 100 - gap]
    target = target_of(flat_model(against_a_bent_wall, 3))
    found = regions.label_regions(run_of(target, draws, [draws]), np.zeros(0, int))
    assert found.are_resolved and found.labels.any() != joins


@pytest.mark.parametrize(
    ("share", "distance", "sd"), [(0.5, 7.5, 1), (0.01, 7.5, 1), (0.3, 2.5, 0.1)]
)
def test_two_gaussians_with_a_shallow_valley_stay_two(share, distance, sd):
    rng, second = seeds.generator(), dist.Normal(np.full(6, distance / 6**0.5), sd)

    def density(x):
        logs = jnp.stack([dist.Normal().log_prob(x).sum(), second.log_prob(x).sum()])
        return jax.nn.logsumexp(logs, b=jnp.array([1 - share, share]))

    parts = np.split(rng.normal(size=(2000, 6)), [int(2000 * (1 - share))])
    parts[1] = second.loc + sd * parts[1]
    run = run_of(target_of(flat_model(density, 6)), np.vstack(parts), parts)
    assert regions.label_regions(run, np.zeros(0, int)).labels.max() == 1
