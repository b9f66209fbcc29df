"""Host code under JAX's transformations."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.device import chunk_shape
from numpyro_sfs.model.bridge import evaluating, serve_a_job
from numpyro_sfs.model.chunks import in_chunks


def descend(evaluate, start):
    """Halve a point until the density passes -1: a different number of steps for each lane."""
    point, steps = np.full((1, 1), start), 0
    while evaluate(point)[0][0] < -1:
        point, steps = point / 2, steps + 1
    return np.int32(steps)


def steps_for(start, scale, job=descend):
    density = Density(Partial(lambda scale, x: -scale * x[0], scale), False)
    shape = chunk_shape(density, 1)
    services = [evaluating(density, shape)]
    return serve_a_job(
        lambda f, x: job(in_chunks(f[0], shape), x), services, density, start, np.int32(0)
    )


def fits_are_over():
    for thread in threading.enumerate():
        if thread.name == "sfs-fit":
            thread.join(10)
    return all(thread.name != "sfs-fit" for thread in threading.enumerate())


def test_each_lane_has_its_own_job():
    numbers = jnp.array([1.0, 8.0, 100.0])
    assert jax.jit(steps_for)(8.0, 1.0) == 3
    np.testing.assert_array_equal(jax.vmap(steps_for, (0, None))(numbers, 1.0), [0, 3, 7])
    np.testing.assert_array_equal(jax.vmap(steps_for, (None, 0))(2.0, numbers), [1, 4, 8])
    assert fits_are_over()


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_one_lane_reaches_the_user_and_ends_them_all(error):
    def job(evaluate, start):
        evaluate(np.ones((1, 1), "f4"))
        if start == 2:
            raise error("in the second lane")
        return descend(evaluate, start)

    with pytest.raises(BaseException, match="in the second lane"):
        jax.vmap(lambda start: steps_for(start, 1.0, job))(
            jnp.array([1e6, 2.0])
        ).block_until_ready()
    assert fits_are_over()
