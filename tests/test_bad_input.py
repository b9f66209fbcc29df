"""Each refusal names its cause and a remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import Y, flat_model, folded
from montecarlo import make, run
from numpyro.infer import HMCECS, NUTS, DiscreteHMCGibbs, HMCGibbs, MixedHMC

from numpyro_sfs import SFS, log_evidence, modes, sample


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"beta": b}, "positive, finite") for b in (0, -1, np.inf, np.nan, "2", None)),
        *(({"num_steps": n}, "at least 1") for n in (0, -2, 1.5, True)),
        ({"num_particles": 0}, "at least 1"),
        ({"max_memory_mb": 0}, "positive"),
        ({"scheme": "heun"}, "guided.*euler"),
        ({"scheme": "euler", "drift": "exact"}, "stein.*gradient"),
        ({"drift": "gradient"}, 'scheme="euler"'),
        ({"scheme": "euler", "rho": 1.0}, "below 1"),
        ({"scheme": "euler", "rho": 0.1}, "normalising constant.*log_normalizer"),
        ({"scheme": "euler", "drift": "gradient", "use_gradient": False}, "needs gradients"),
        ({"potential_fn": jnp.sum}, "exactly one.*both"),
    ],
)
def test_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        SFS(folded, **options)


def test_neither_model_nor_potential():
    with pytest.raises(ValueError, match="neither"):
        SFS()


def only_observed():
    numpyro.sample("y", dist.Normal(), obs=1.0)


def unbounded_count():
    numpyro.sample("x", dist.Normal(numpyro.sample("n", dist.Poisson(3.0))))


def as_many_as_drawn():
    numpyro.sample("harmless", dist.Bernoulli(0.5))
    with numpyro.plate("term", numpyro.sample("terms", dist.DiscreteUniform(1, 4))):
        numpyro.sample("x", dist.Normal())


def subsampled():
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("row", 4, subsample_size=2) as rows:
        numpyro.sample("y", dist.Normal(x), obs=jnp.asarray(Y)[rows])


def point_mass():
    numpyro.sample("x", dist.Delta(1.0))


def looping(x):
    return -jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, jnp.sum(x**2))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (only_observed, {}, "no latent site.*numpyro.sample"),
        (as_many_as_drawn, {}, "discrete site 'terms' as a shape.*jnp.where"),
        (unbounded_count, {"scheme": "euler"}, r"\['n'\] cannot be summed out.*euler"),
        (subsampled, {}, "'row' subsamples.*Remove"),
        (point_mass, {}, "numpyro.deterministic"),
        (flat_model(jnp.sum, 10**9), {}, "supports 1 to 5000"),
        (flat_model(lambda x: jnp.nan * x.sum(), 2), {}, "not finite at any.*init_params"),
        (flat_model(looping, 2), {"use_gradient": True}, "cannot differentiate"),
    ],
)
def test_models(model, options, message):
    with pytest.raises(ValueError, match=message):
        run(model, sfs=options)


def test_potentials():
    with pytest.raises(ValueError, match="init_params"):
        make(SFS(potential_fn=jnp.sum)).run(seeds.key())
    with pytest.raises(ValueError, match="one number"):
        make(SFS(potential_fn=jnp.square)).run(seeds.key(), init_params=jnp.zeros(2))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda kernel: HMCGibbs(kernel, lambda **_: {}, ["x"]),
        pytest.param(
            lambda kernel: numpyro.infer.Gibbs([(kernel, None)]),
            marks=pytest.mark.skipif(not hasattr(numpyro.infer, "Gibbs"), reason="older NumPyro"),
        ),
        DiscreteHMCGibbs,
        MixedHMC,
        HMCECS,
    ],
)
def test_composite_kernels_refuse_it(wrap):
    """The reference is fitted to one fixed posterior, not to a conditional that keeps changing."""
    with pytest.raises(ValueError, match=r"HMC|refresh"):
        wrap(SFS(folded))


def test_results_need_a_finished_sfs_run():
    with pytest.raises(ValueError, match=r"mcmc\.run"):
        log_evidence(make(SFS(folded)))
    with pytest.raises(TypeError, match="got NUTS"):
        modes(make(NUTS(folded)))


def test_a_model_argument_given_twice():
    with pytest.raises(TypeError, match="once"):
        sample(folded, y=Y, model_kwargs={"y": Y})
