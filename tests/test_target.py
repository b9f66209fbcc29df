"""The density that SFS samples is the one that NUTS samples."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from montecarlo import target_of
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import init_to_value
from numpyro.infer.reparam import CircularReparam, LocScaleReparam, ProjectedNormalReparam
from numpyro.infer.util import initialize_model

from numpyro_sfs.model.chunks import evaluator
from numpyro_sfs.model.target import from_potential


def every_constraint():
    vectors = "simplex ordered_vector positive_ordered_vector l1_ball real_vector"
    matrices = (
        "corr_cholesky corr_matrix lower_cholesky positive_definite softplus_lower_cholesky "
        "scaled_unit_lower_cholesky"
    )
    supports = [(getattr(constraints, name), (3,)) for name in vectors.split()]
    supports += [(getattr(constraints, name), (2, 2)) for name in matrices.split()]
    supports += [(constraints.zero_sum(1), (3,)), (constraints.softplus_positive, ())]
    supports += [(constraints.less_than(2.0), ()), (constraints.interval(-1.0, 3.0), ())]
    for index, (support, shape) in enumerate(supports):
        value = numpyro.sample(f"x{index}", dist.ImproperUniform(support, (), shape))
        numpyro.factor(f"pull{index}", -jnp.sum((value - 0.3) ** 2))


@handlers.reparam(
    config={"x": LocScaleReparam(), "angle": CircularReparam(), "way": ProjectedNormalReparam()}
)
def reparameterised():
    x = numpyro.sample("x", dist.Normal(1.0, numpyro.sample("sd", dist.HalfNormal(1.0))))
    angle = numpyro.sample("angle", dist.VonMises(1.0, 2.0))
    way = numpyro.sample("way", dist.ProjectedNormal(jnp.ones(2)))
    numpyro.sample("y", dist.Normal(x + angle + way[0], 1.0), obs=0.5)


@handlers.condition(data={"known": 1.5})
def handled():
    shift = numpyro.param("shift", 0.7)
    sd = numpyro.param("sd", 2.0, constraint=constraints.positive)
    x = numpyro.sample("x", dist.Normal(numpyro.sample("known", dist.Normal()) + shift, sd))
    with numpyro.plate("row", 3), handlers.scale(scale=2.5):
        masked = dist.Normal(x, 1.0).mask(np.array([True, False, True]))
        numpyro.sample("y", masked, obs=np.array([1.0, 50.0, 2.0]))


@pytest.mark.parametrize("model", [every_constraint, reparameterised, handled])
def test_density_and_sites_are_numpyros(model):
    target = target_of(model)
    point = seeds.generator().normal(size=target.layout.dimension).astype("f4") / 2
    values = target.layout.unflatten(jnp.asarray(point))

    @jax.jit
    def by_numpyro(values):
        info = initialize_model(seeds.key(), model, validate_grad=False)
        return -info.potential_fn(values), info.postprocess_fn(values)

    log_density, sites = by_numpyro(values)
    np.testing.assert_allclose(jax.jit(target.density.values)(point[None]), log_density, rtol=1e-5)
    found = target.constrain(values)
    assert found.keys() == sites.keys()
    for name in sites:
        np.testing.assert_allclose(found[name], sites[name], rtol=1e-5, atol=1e-6)


def normal_mean(y):
    def model():
        centred = jnp.asarray(y) if isinstance(y, list) else y - y.min() + 1
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=centred)

    return model


@pytest.mark.parametrize(
    "y",
    # The last is lost in float32, unless the model's own NumPy arithmetic runs first.
    [[1, 2, 4], np.array([1, 2, 4]), jnp.array([1.0, 2.0, 4.0]), 1e10 + np.array([1.0, 2.0, 4.0])],
)
def test_data_of_any_type(y):
    found = target_of(normal_mean(y)).density.values(jnp.array([[1.0]]))
    np.testing.assert_allclose(found, -(1 + 0 + 1 + 9) / 2 - 2 * np.log(2 * np.pi), rtol=1e-6)


def test_code_is_shared_only_where_it_is_the_same():
    def code(potential):
        return from_potential(potential, jnp.zeros(2), 2.0, None, 256).density.function.code

    def with_array(array):
        return lambda x: jnp.sum((x - array) ** 2)

    def with_callback(shift):
        result = jax.ShapeDtypeStruct((), jnp.float32)
        return lambda x: jax.pure_callback(lambda v: v.sum() + shift, result, x)

    assert code(with_array(np.ones(2))) == code(with_array(np.arange(2.0)))
    assert code(with_array(1.0)) != code(with_array(1.0001))
    assert code(with_callback(1)) != code(with_callback(2))


def test_a_callback_with_no_batching_rule_is_called_point_by_point():
    def potential(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    density = from_potential(potential, jnp.zeros(2), 2.0, None, 256).density
    assert not density.differentiable
    np.testing.assert_allclose(density.values(jnp.array([[1.0, 2.0], [3.0, 4.0]])), [-3, -7])


def test_batches_keep_to_the_memory_cap():
    model, points = normal_mean(np.linspace(0, 1, 50_000)), jnp.linspace(0, 2, 256)[:, None]
    capped, free = (target_of(model, cap).density for cap in (8, 1e6))
    compiled = jax.jit(lambda d, x: d.values_and_scores(x)).lower(capped, points).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 2**20 < 256 * 50_000 * 4
    assert 1 < capped.batch_size < 256 < free.batch_size
    np.testing.assert_allclose(compiled(capped, points)[0], free.values(points), rtol=1e-4)


@pytest.mark.parametrize("rows", [50, 50_000])
def test_blocks_of_any_batch_size_give_the_density_itself(rows):
    density = target_of(normal_mean(np.linspace(0, 1, rows))).density
    points = np.linspace(0, 2, 37, dtype=np.float32)[:, None]
    assert density.is_bulky == (rows > 50)
    found, expected = evaluator(density, 1)(points), jax.jit(density.values_and_scores)(points)
    np.testing.assert_allclose(np.c_[found], np.c_[expected], rtol=1e-3, atol=1e-5 * rows)


def test_a_guess_is_unconstrained_and_may_be_partial():
    def model():
        numpyro.sample("a", dist.Exponential())
        numpyro.sample("b", dist.Normal())

    target, key = target_of(model), seeds.key()
    strategy = init_to_value(values={"a": np.e, "b": 3.0})
    np.testing.assert_allclose(target.guess(key, None, strategy), [1, 3], rtol=1e-6)
    np.testing.assert_array_equal(target.guess(key, {"b": 2.0}, None), [np.nan, 2])
    with pytest.raises(ValueError, match="names and shapes"):
        target.guess(key, {"c": 2.0}, None)
