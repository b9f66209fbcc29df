"""A sweep leaves the target invariant, however poor the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from montecarlo import independent_mean_matches
from scipy import stats

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion import corrector, guided
from numpyro_sfs.mixture.reference import single_gaussian
from numpyro_sfs.mixture.scales import diagonal_scale

CHAINS, WEIGHT, CENTRES = 30_000, 0.3, (-2.0, 2.5)
FALSE_ALARM_RATE = 1e-4


def log_density(x):
    """Two Gumbel modes in x[0]; x[1] is normal around half of it."""
    modes = [-(x[0] - c) - jnp.exp(-(x[0] - c)) for c in CENTRES]
    first = jnp.logaddexp(np.log(WEIGHT) + modes[0], np.log(1 - WEIGHT) + modes[1])
    return first - (x[1] - x[0] / 2) ** 2 / 2


def exact_draws():
    rng = np.random.default_rng(0)
    first = rng.gumbel(np.where(rng.random(CHAINS) < WEIGHT, *CENTRES))
    return jnp.asarray(np.c_[first, first / 2 + rng.normal(size=CHAINS)])


def follows_target(x):
    left, right = (stats.gumbel_r.cdf(x[:, 0], c) for c in CENTRES)
    first, second = WEIGHT * left + (1 - WEIGHT) * right, stats.norm.cdf(x[:, 1] - x[:, 0] / 2)
    # The third is uniform only if the other two are independent.
    uniforms = first, second, (first + second) % 1
    return min(stats.kstest(u, "uniform").pvalue for u in uniforms) > FALSE_ALARM_RATE


def poor_reference():
    """Wrong weights, places and widths, with components that overlap."""
    first = single_gaussian(jnp.array([-0.5, 1.0]), jnp.array([0.8, 2.0]), 2.0)
    both = first.with_component(1, jnp.array([2.0, -0.5]), diagonal_scale(jnp.array([2.0, 0.7])))
    return both._replace(count=2).with_weights(jnp.zeros(len(both.means)).at[0].set(1.0))


def swept(num_steps, num_particles, num_gradients):
    density, reference = Density(Partial(jax.value_and_grad(log_density))), poor_reference()
    tuning = guided.Tuning(num_steps, 0.1, num_gradients, 0.5)

    def sweep(_, carry):
        stream, out = guided.diffuse(carry[0], density, reference, carry[1], tuning, num_particles)
        points = out.points
        if num_gradients:
            points, _, _ = corrector.correct(
                density, reference, points, out.labels, out.spare, 0.5, num_gradients
            )
        return stream, points.positions

    start = exact_draws()
    _, end = jax.lax.fori_loop(0, 5, sweep, (noise.stream_of(jax.random.key(1)), start))
    assert np.mean(np.any(end != start, axis=1)) > 0.5, "standing still is invariant too"
    return np.asarray(end, float)


@pytest.mark.parametrize("settings", [(1, 4, 0), (4, 1, 0), (3, 4, 0), (2, 2, 6)])
def test_sweeps_keep_the_law(settings):
    assert follows_target(swept(*settings))


@pytest.mark.parametrize("eager", [False, True])
def test_a_pick_keeps_each_points_share_and_an_eager_one_moves_more(eager):
    shares, rng = np.array([0.4, 0.3, 0.2, 0.1, 0.0]), np.random.default_rng(0)
    # Each row starts with a point drawn by its share.
    order = (rng.choice(5, CHAINS, p=shares)[:, None] + np.arange(5)) % 5
    choice = guided.pick(jnp.log(shares)[order], jnp.asarray(rng.random(order.shape)), eager)
    picked = order[np.arange(CHAINS), choice]
    assert independent_mean_matches(picked[:, None] == np.arange(4), shares[:4]) and 4 not in picked
    flows = np.outer(shares, shares) * (1 - np.eye(5))
    if eager:
        flows /= 1 - np.minimum.outer(shares, shares)
    assert independent_mean_matches(choice > 0, flows.sum())


def test_forgetting_the_kept_point_breaks_it(monkeypatch):
    pick = guided.pick
    monkeypatch.setattr(
        guided, "pick", lambda r, u, eager: pick(r.at[:, 0].set(-jnp.inf), u, eager)
    )
    assert not follows_target(swept(3, 4, 0))


def test_forgetting_the_correctors_label_breaks_it(monkeypatch):
    monkeypatch.setattr(corrector, "label_log_prob", lambda *_: (0.0, 0.0))
    assert not follows_target(swept(2, 2, 6))
