"""A second data set reuses what was compiled, and never the first one's data or answer."""

import functools
import pickle

import compiler
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import seeds
from catalogue_models import SIZES, truth, unsigned
from montecarlo import LIMIT, evidence_matches, make, mean_matches
from numpyro.contrib.control_flow import scan
from scipy import stats

from numpyro_sfs import SFS, SFSWarning, calibrate, diagnose, log_evidence, modes, sample
from numpyro_sfs.model.target import from_model

SHARED = np.zeros(2)


def around(centre):
    x = numpyro.sample("x", dist.Normal(0, 10))
    numpyro.factor("data", -jnp.sum((x - centre) ** 2))
    numpyro.deterministic("residual", x - jnp.sum(centre))


def in_place(y):
    SHARED[:] = y
    return lambda: around(SHARED)


def in_a_scan(centre):
    def model():
        x = numpyro.sample("x", dist.Normal(0, 10))
        total, _ = scan(lambda total, _: (total + centre(), None), jnp.zeros(()), None, length=2)
        numpyro.factor("data", -((x - total) ** 2))
        numpyro.deterministic("residual", x - total)

    return model


def by_callback(y):
    return lambda: around(jax.pure_callback(lambda: np.float32(y), jnp.zeros(2)))


def with_a_rule(y):
    shifted = jax.custom_jvp(lambda x: x + y)
    shifted.defjvp(lambda x, dx: (x[0] + y, dx[0] + 0 * y))
    return lambda: around(shifted(jnp.zeros(())))


ROUTES = {
    "NumPy": lambda y: functools.partial(around, y),
    "JAX": lambda y: functools.partial(around, centre=jnp.asarray(y)),
    "list": lambda y: lambda: around(jnp.array(y.tolist())),
    "float": lambda y: lambda: around(y[0].item()),
    "integer": lambda y: lambda: around(int(y[0])),
    "statistic": lambda y: lambda: around(y.mean()),
    "scalar array": lambda y: lambda: around(jnp.asarray(y[0])),
    "data frame": lambda y: lambda: around(pd.DataFrame({"y": y})["y"].to_numpy()),
    "global changed in place": in_place,
    "inner jit": lambda y: lambda: around(jax.jit(lambda: y * jnp.ones(()))()),
    "scalar in an inner jit": lambda y: lambda: around(jax.jit(lambda x: x + y[0])(0.0)),
    "array in a scan": lambda y: in_a_scan(lambda: jnp.sum(y)),
    "scalar in a scan": lambda y: in_a_scan(lambda: y[0]),
    "branch": lambda y: lambda: around(jax.lax.cond(jnp.ones(()) > 0, lambda: y[0], lambda: y[1])),
    "Python's if": lambda y: lambda: around(1.0 if y[0] > 2 else -1.0),
    "callback": by_callback,
    "derivative rule": with_a_rule,
    "substitute": lambda y: numpyro.handlers.substitute(
        lambda: around(numpyro.param("centre", jnp.zeros(2))), {"centre": y}
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_brings_its_own_data(route):
    """The fit, the draws and the results reach the model through these two programs alone."""
    seen = []
    for y in np.array([1.3, 0.7]), np.array([3.1, 2.2]):
        model, point = ROUTES[route](y), {"x": jnp.asarray(0.5)}
        target = from_model(model, 2.0, None, 256)
        expected, trace = numpyro.infer.util.log_density(model, (), {}, point)
        found = jax.tree.leaves(target.density.function.run(jnp.full(1, 0.5)))[0]
        np.testing.assert_allclose(found, expected, rtol=1e-5)
        residual = target.constrain(point)["residual"]
        np.testing.assert_allclose(residual, trace["residual"]["value"], rtol=1e-5)
        seen.append(float(expected))
    assert abs(seen[0] - seen[1]) > 1


def test_a_second_data_set_compiles_nothing():
    def model(y, noise):
        x = numpyro.sample("x", dist.Normal(y.mean(), 2.0))
        numpyro.sample("y", dist.Normal(x, noise), obs=y)

    def analyse(y, noise):
        result = sample(model, y, noise, extra_groups=["posterior_predictive"], **SIZES)
        exact = stats.multivariate_normal([y.mean()] * 2, 4 + noise**2 * np.eye(2)).logpdf(y)
        assert evidence_matches(result, exact) and len(modes(result).weights) == 1
        assert mean_matches(result.posterior["x"], y.mean())

    with compiler.watching() as for_the_first:
        analyse(np.array([1.2, 2.1]), 0.3)
    with compiler.watching() as for_the_second:
        analyse(np.array([-3.2, -4.1]), 0.7)
    assert for_the_first and not for_the_second


def with_a_needle(share, width=1e-3):
    """Nothing leads to the needle, so only one who knows of it finds it."""
    x = numpyro.sample("x", dist.Uniform(-10, 10).expand([3]).to_event(1))
    broad, needle = (dist.Normal(*p).log_prob(x).sum() for p in ((0, 1), (jnp.full(3, 5.0), width)))
    numpyro.factor("data", jnp.logaddexp(jnp.log1p(-share[0]) + broad, jnp.log(share[0]) + needle))


@pytest.mark.long
@pytest.mark.parametrize("use_gradient", [None, False])
def test_an_earlier_mode_is_weighed_anew_and_not_vouched_for(use_gradient, optimised):
    rng, options = seeds.generator(), {"use_gradient": use_gradient}
    earlier = {"x": np.r_[rng.normal(size=(999, 3)), 5 + 2e-3 * rng.normal(size=(1, 3))]}
    arguments = {"share": np.array([0.4]), "sfs_options": options, **SIZES}
    assert sample(with_a_needle, **arguments).posterior["x"].values.min(axis=2).max() < 4
    with pytest.warns(SFSWarning, match="rare_modes"):
        result = sample(with_a_needle, start_from=earlier, **arguments)
    assert mean_matches(result.posterior["x"].values.min(axis=2) > 4, 0.4)
    assert evidence_matches(result, -3 * np.log(20))


def test_new_data_make_a_mode_that_the_earlier_run_lacked():
    earlier, y = sample(unsigned, np.zeros(2), **SIZES), np.array([2.2, 2.4])
    mcmc = make(pickle.loads(pickle.dumps(SFS(unsigned, start_from=earlier))))
    mcmc.run(seeds.key(), y)
    assert len(modes(earlier).weights) == 1 and len(modes(mcmc).weights) == 2
    assert mean_matches(mcmc.get_samples(True)["x"] > 0, truth(y)[1])
    assert evidence_matches(mcmc, truth(y)[0]) and not diagnose(mcmc)
    # Where it adds nothing, the run is the fresh one.
    again, fresh = (sample(unsigned, y, start_from=x, **SIZES) for x in (mcmc, None))
    assert log_evidence(again).value == pytest.approx(log_evidence(fresh).value, abs=0.01)
    assert modes(again).num_scouts == modes(fresh).num_scouts


def test_start_from_refuses_what_it_cannot_use():
    with pytest.raises(TypeError, match="finished `MCMC`"):
        SFS(unsigned, start_from=make(SFS(unsigned)))
    with pytest.raises(ValueError, match="none of them is a latent site"):
        sample(unsigned, np.zeros(2), start_from={"x": np.zeros((5, 3))})


def test_calibration_gives_the_exact_ranks():
    found = calibrate(unsigned, observed="y", num_data_sets=4, **SIZES)
    assert found.table["truth_found"].all()
    grid = np.linspace(-10, 10, 20_000)
    for name, result in found.items():
        y, draws = result.observed_data["y"].values, result.posterior["x"].values
        logs = stats.norm.logpdf(grid, 0.5, 2) + stats.norm.logpdf(y[:, None], abs(grid), 0.3).sum(
            0
        )
        rank, true = found.table.loc[name, ["rank_x", "true_x"]]
        assert abs(rank - (draws < true).mean()) < 2e-3
        exact = np.exp(logs)[grid < true].sum() / np.exp(logs).sum()
        assert abs(rank - exact) < LIMIT * np.sqrt(exact * (1 - exact) / draws.size) + 2e-3
    with pytest.raises(ValueError, match="does not draw 'y'"):
        calibrate(unsigned, np.zeros(2), observed="y")


@pytest.mark.long
def test_calibration_shows_a_truth_in_a_mode_that_the_search_missed():
    class Hidden(dist.Normal):
        """Half its mass is a needle. It draws that for a truth, and never for the search."""

        def log_prob(self, x):
            needle = dist.Normal(5.0, 1e-3).log_prob(x).sum(-1, keepdims=True)
            return (jnp.logaddexp(super().log_prob(x).sum(-1, keepdims=True), needle)) / 3 + 0 * x

        def sample(self, key, sample_shape=()):
            is_simulated = not isinstance(key, jax.core.Tracer)
            return jnp.full(3, 5.0) if is_simulated else super().sample(key, sample_shape)

    def model():
        x = numpyro.sample("x", Hidden(jnp.zeros(3)).to_event(1))
        numpyro.sample("y", dist.Normal(x[0], 100))

    table = calibrate(model, observed="y", num_data_sets=1, **SIZES).table
    assert not table["truth_found"][0] and table["rank_x[0]"][0] > 0.99
