"""Where a model meets the rest of JAX: inner programs, control flow, solvers and enumeration."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import mlir
from montecarlo import mean_matches, run
from scipy import special, stats

from numpyro_sfs import SFSWarning, black_box, diagnose
from numpyro_sfs.costly.account import Account
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.model import backward_sampling
from numpyro_sfs.model.chunks import evaluator
from numpyro_sfs.model.target import from_model, from_potential


def density_of(potential, ledger=None):
    return from_potential(potential, jnp.zeros(1), 2.0, None, 256, ledger).density


def at(density, *points):
    return evaluator(density, 1)(np.array(points, np.float32)[:, None])[0]


INNER_PROGRAMS = {
    "jit": lambda y, x: jax.jit(lambda v: jnp.sum((y * v) ** 2))(x),
    "jit in a scan": lambda y, x: jax.lax.map(jax.jit(lambda v: jnp.sum((y * v) ** 2)), x)[0],
    "piecewise": lambda y, x: jnp.piecewise(x[0], [x[0] > 0], [lambda v: jnp.sum(y * y * v), 0.0]),
    "odeint": lambda y, x: odeint(lambda *_: jnp.asarray(y) @ y, x, jnp.arange(2.0))[1, 0] - x[0],
}


@pytest.mark.parametrize("kind", INNER_PROGRAMS)
def test_data_inside_an_inner_program_are_never_those_of_an_earlier_one(kind):
    first, second = np.ones((2, 600), np.float32)
    second[317] = 10
    found = [density_of(lambda x, y=y: INNER_PROGRAMS[kind](y, x)) for y in (first, second)]
    np.testing.assert_allclose([at(density, 1.0)[0] for density in found], [-600, -699], 1e-4)


def test_data_that_changed_in_place_inside_an_inner_program():
    y, found = np.ones(600, np.float32), []
    for value in 2, 3:
        y[:] = value
        found.append(density_of(lambda x: INNER_PROGRAMS["jit"](y, x)))
        assert at(found[-1], 1.0) == -600 * value**2


def test_only_jaxs_own_primitives_are_trusted_and_one_need_not_batch():
    shifted, shift = Primitive("shifted"), [0.0]
    shifted.def_abstract_eval(lambda x: x)
    lowering = mlir.lower_fun(lambda x: x + shift[0], multiple_results=False)
    mlir.register_lowering(shifted, lambda *x: lowering(*x))
    found = []
    for shift[0] in 1.0, 5.0:
        found.append(density_of(lambda x: shifted.bind(x)[0]))
        np.testing.assert_allclose(at(found[-1], 1.0, 2.0), [-1 - shift[0], -2 - shift[0]])


def test_an_ordinary_model_still_shares_its_programs():
    def target(y):
        def model():
            scale = numpyro.sample("scale", dist.Gamma(2.0, 1.0))
            numpyro.sample("y", dist.MultivariateNormal(0, scale * jnp.eye(3) + 1), obs=y)

        return from_model(model, 2.0, None, 256)

    first, second = target(np.zeros(3)), target(np.ones(3))
    assert first.density.function.code is second.density.function.code
    assert first.draw_prior.code is second.draw_prior.code


def twice_guarded(box, x):
    def positive(x):
        return jax.lax.cond(x < 5, lambda v: jax.lax.map(box, v[None])[0], jnp.zeros_like, x)

    return jax.lax.cond(x > 0, positive, jnp.zeros_like, x)


def in_a_loop(box, x):
    def turn(carry):
        return carry[0] - 10, carry[1] + box(carry[0])

    return jax.lax.while_loop(lambda c: (c[0] > 0) & (c[0] < 5), turn, (x, 0 * x))[1]


@pytest.mark.parametrize("guard", [twice_guarded, in_a_loop])
@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_black_box_is_called_in_batches_and_only_where_the_model_calls_it(guard, has_ledger):
    batches = []
    box = black_box(lambda x: batches.append(x) or np.array(list(map(math.log, x))), batched=True)
    density = density_of(lambda x: guard(box, x[0]), Ledger(Account()) if has_ledger else None)
    np.testing.assert_allclose(at(density, -1, 2, 7, 3), -np.log([1, 2, 1, 3]), 1e-6)
    assert len(batches) == 1 and set(batches[0]) == {2, 3}
    assert not at(density, -3, 8).any() and len(batches) == 1
    nested = jax.vmap(density.values)(jnp.array([[[-1.0], [4.0]], [[-2.0], [9.0]]]))
    np.testing.assert_allclose(nested, -np.log([[1, 4], [1, 1]]), 1e-6)
    assert set(np.concatenate(batches)) == {2, 3, 4}


def test_dictionaries_reach_a_black_box_in_their_own_order():
    box = black_box(lambda p, q: np.array([*p["z"].values(), p["a"], *q[0].values()]), shape=5)
    found = box({"z": {"m": 1.0, "b": 2.0}, "a": 3.0}, [{"y": 4.0, "x": 5.0}])
    np.testing.assert_array_equal(found, [1, 2, 3, 4, 5])


def asserting(limit):
    """A Gamma(3, 1) posterior, from a solver that gives up past `limit`."""
    import equinox

    def model():
        rate = numpyro.sample("rate", dist.Exponential())
        solved = equinox.error_if(jnp.log(rate), rate > limit, "did not converge")
        numpyro.factor("data", 2 * solved)

    return model


def test_a_solver_that_gives_up_spoils_only_its_own_point_and_is_not_costly():
    density = from_model(asserting(40.0), 2.0, None, 256).density
    np.testing.assert_allclose(at(density, 0, 5, 1), [-1, -np.inf, 3 - np.e], 1e-5)
    assert density.differentiable and not density.is_costly


def test_a_solver_that_gives_up_is_warned_of_only_near_the_draws():
    mcmc = run(asserting(400.0))
    assert mean_matches(mcmc.get_samples(True)["rate"], 3) and not diagnose(mcmc)
    with pytest.warns(SFSWarning, match="solver_failed"):
        mcmc = run(asserting(5.0))
    assert "solver_failed" in [finding.code for finding in diagnose(mcmc)]


@pytest.mark.long
@pytest.mark.parametrize(("has_a_count", "method"), [(True, "sequential"), (False, jax.vmap)])
def test_so_it_is_beside_a_count_and_in_traced_chains(has_a_count, method):
    solving = asserting(5.0)

    def model():
        solving()
        if has_a_count:
            numpyro.sample("count", dist.Poisson(3.0))

    with pytest.warns(SFSWarning, match="solver_failed"):
        run(model, num_chains=2, num_warmup=200, num_samples=10, chain_method=method)
        jax.effects_barrier()


COUNTS = np.array([4, 6, 5, 3, 2, 1, 2, 0])


def change_point():
    early = numpyro.sample("early", dist.Gamma(2.0, 0.5))
    numpyro.deterministic("twice", 2 * early)
    k = numpyro.sample("k", dist.Categorical(np.ones(8) / 8), infer={"enumerate": "parallel"})
    numpyro.deterministic("year", 1990 + k)
    numpyro.deterministic("is_late", jnp.sum(k > 3))
    with numpyro.plate("row", 8):
        rate = numpyro.deterministic("rate", jnp.where(np.arange(8) <= k, early, 1.0))
        numpyro.sample("count", dist.Poisson(rate), obs=COUNTS)


@pytest.mark.long
def test_what_depends_on_an_enumerated_site_follows_its_posterior():
    shapes, rates = 2 + np.cumsum(COUNTS), 1.5 + np.arange(8)
    chances = special.softmax(special.gammaln(shapes) - shapes * np.log(rates) + rates)
    found = run(change_point).get_samples(True)
    assert mean_matches(found["year"], 1990 + chances @ np.arange(8))
    assert mean_matches(found["is_late"], chances[4:].sum())
    assert mean_matches(
        found["year"] * found["early"] - 1990 * found["early"],
        chances @ (np.arange(8) * stats.gamma.mean(shapes, scale=1 / rates)),
    )
    assert found["rate"].shape == (1, 2000, 8) and not mean_matches(found["year"], 1993.5 + 1)


def test_it_is_left_out_if_the_enumerated_site_cannot_be_drawn(monkeypatch):
    monkeypatch.setattr(backward_sampling, "_drawing", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="'is_late', 'rate', 'year'.* are left out"):
        found = from_model(change_point, 2.0, None, 256).constrain({"early": np.float32(0)})
    assert found == {"early": 1, "twice": 2}
