"""On generated models, our layout and density are NumPyro's, up to terms of integral one."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer.reparam import CircularReparam, LocScaleReparam, TransformReparam
from numpyro.infer.util import initialize_model
from scipy import integrate, stats

from numpyro_sfs.model.proper import log_window
from numpyro_sfs.model.target import from_model

# Each is a distribution given its parent, and a value in its support.
FAMILIES = {
    "real": (lambda m: dist.Normal(m, 1.5), 0.4),
    "positive": (lambda m: dist.LogNormal(m, 0.7), 1.3),
    "interval": (lambda m: dist.Uniform(-4.0, 5.0 + m**2), 0.2),
    "simplex": (lambda m: dist.Dirichlet(jnp.exp(m) * jnp.ones(3)), [0.2, 0.3, 0.5]),
    "angle": (lambda m: dist.VonMises(m, 2.0), 1.0),
    "shifted": (
        lambda m: dist.TransformedDistribution(
            dist.Exponential(), dist.transforms.AffineTransform(-(m**2) - 1, 2.0)
        ),
        0.5,
    ),
}
REPARAMETERISERS = {
    "real": LocScaleReparam(0),
    "angle": CircularReparam(),
    "shifted": TransformReparam(),
}
SEEN, KEPT = np.array([True, False, True]), np.array([True, True, False])


class Site(NamedTuple):
    family: str
    role: str
    in_plate: bool
    masked: bool
    scale: float


sites = st.builds(
    Site,
    st.sampled_from(list(FAMILIES)),
    st.sampled_from(["latent", "reparameterised", "observed", "partly observed"]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1.0, 2.5]),
)


def model_of(recipe):
    def model():
        parent = numpyro.sample("root", dist.Normal())
        for index, site in enumerate(recipe):
            name, (family, value), options = f"x{index}", FAMILIES[site.family], {}
            with contextlib.ExitStack() as stack:
                if site.in_plate:
                    stack.enter_context(numpyro.plate("row", 3))
                stack.enter_context(handlers.scale(scale=site.scale))
                stack.enter_context(handlers.mask(mask=KEPT if site.masked else True))
                if site.role == "reparameterised" and site.family in REPARAMETERISERS:
                    config = {name: REPARAMETERISERS[site.family]}
                    stack.enter_context(handlers.reparam(config=config))
                if "observed" in site.role:
                    options["obs"] = jnp.array([value] * 3)
                if site.role == "partly observed":
                    options["obs_mask"] = SEEN
                drawn = numpyro.sample(name, family(parent), **options)
            parent = jnp.tanh(parent + jnp.sum(drawn) / 3)

    return model


@pytest.mark.long
@settings(max_examples=6)
@given(recipe=st.lists(sites, min_size=1, max_size=3), seed=st.integers(0, 1000))
@example([Site(f, "partly observed", True, False, 2.5) for f in ("positive", "simplex")], 0)
@example([Site("interval", "partly observed", False, True, 1.0)], 1)
@example([Site("angle", "reparameterised", True, False, 1.0)], 2)
def test_the_density_is_numpyros_times_proper_terms(recipe, seed):
    model = model_of(recipe)
    target = from_model(model, 2.0, None, 256)
    point = np.random.default_rng(seed).normal(size=target.layout.dimension).astype("f4")
    values = target.layout.unflatten(point)

    @jax.jit
    def by_numpyro(values):
        info = initialize_model(seeds.key(), model, validate_grad=False)
        return info.param_info.z, *jax.value_and_grad(info.potential_fn)(values)

    start, energy, forces = by_numpyro(values)
    assert target.layout.tree_of_shapes() == jax.tree.map(jnp.shape, start)
    expected = -float(energy)
    for name, value in values.items():
        if name.endswith("_unobserved"):
            assert not np.any(np.asarray(forces[name])[SEEN]), "NumPyro's density is flat there"
            expected += stats.norm.logpdf(value[SEEN]).sum()
        if name.endswith("_unwrapped"):
            expected += log_window(value, np).sum()
    found = jax.jit(target.density.values)(point[None])
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@given(angle=st.floats(-np.pi, np.pi))
def test_the_window_over_an_angle_adds_up_to_one_over_all_turns(angle):
    turns = 2 * np.pi * np.arange(-4, 5)
    np.testing.assert_allclose(np.exp(log_window(angle + turns, np)).sum(), 1, rtol=1e-9)


def test_the_window_holds_one_turn():
    area, _ = integrate.quad(lambda x: np.exp(log_window(x, np)), -15, 15)
    np.testing.assert_allclose(area, 2 * np.pi)
