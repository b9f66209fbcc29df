"""What the code assumes of a jaxpr, so that a change in JAX fails here and not in a posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from numpyro_sfs.jaxprs.price import has_open_loop, price_of
from numpyro_sfs.jaxprs.program import trace_program
from numpyro_sfs.jaxprs.rewriting import equations_in, function_called_by, rewrite

DATA = np.linspace(1, 2, 5000, dtype="f4")
POINT = np.ones(3, "f4")


def program_of(function):
    return trace_program(function, POINT)[0]


@pytest.mark.parametrize("scalar", [2.0, 7.3], ids=["in the code", "made data"])
def test_data_are_constants_and_what_is_made_of_them_alone_costs_nothing(scalar):
    program = program_of(lambda x: (x * scalar).sum() * jnp.std(jnp.log(DATA)))
    for jaxpr in program.code.traced, program.code.jaxpr:
        assert len(jaxpr.invars) == 1 and len(jaxpr.constvars) == len(program.constants)
        assert 0 < price_of(jaxpr) < 100
    assert 0 < program.bytes_per_call < 100
    assert program.run(POINT) == pytest.approx(3 * scalar * np.log(DATA).std(), rel=1e-4)


def test_a_scalar_that_may_be_data_is_no_part_of_the_code():
    first, second = (program_of(lambda x, s=s: x * s) for s in (7.3, 9.1))
    assert first.code is second.code and second.run(POINT)[0] == pytest.approx(9.1)


def test_the_price_sees_into_loops_and_knows_their_length():
    def looping(length):
        return lambda x: lax.scan(lambda x, _: (jnp.exp(x), None), x, length=length)[0]

    short, long = (program_of(looping(length)).code.traced for length in (10, 1000))
    assert price_of(long) == pytest.approx(100 * price_of(short), rel=0.05)
    open_ended = program_of(lambda x: lax.while_loop(lambda x: x[0] < 3, jnp.exp, x))
    assert has_open_loop(open_ended.code.traced) and not has_open_loop(long)


def test_it_knows_products_and_factorisations_by_their_names():
    def price(function):
        return price_of(program_of(lambda x: function(x[0] * jnp.eye(100))).code.traced)

    assert price(lambda m: m @ m) > price(jnp.negative) + 2e5
    assert price(jnp.linalg.cholesky) > price(lambda m: (m + m.T) / 2) + 4e4


def test_an_equation_is_rewritten_at_any_depth():
    def function(x):
        return lax.fori_loop(0, 1, lambda _, y: lax.cond(y[0] > 0, jax.jit(jnp.sin), abs, y), x)

    jaxpr = program_of(function).code.traced
    new = rewrite(jaxpr, lambda x: (lambda y: [2 * y]) if x.primitive.name == "sin" else None)
    np.testing.assert_allclose(jax.core.eval_jaxpr(new, (), POINT)[0], 2)


def test_a_callbacks_function_is_found():
    program = program_of(lambda x: jax.pure_callback(np.sin, x, x))
    assert list(map(function_called_by, equations_in(program.code.traced))) == [np.sin]


def test_the_inputs_behind_an_output_are_told_apart_through_a_scan():
    def function(a, b):
        ends, _ = lax.scan(lambda c, y: ((c[0] * y, c[1] + 7.3), None), (a, b), DATA)
        return dict(zip("ab", ends, strict=True))

    program, _ = trace_program(function, POINT, POINT)
    assert [program.inputs_behind([name]) for name in "ab"] == [[True, False], [False, True]]
