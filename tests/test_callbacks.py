"""A callback gets its arguments whole, and never waits for a thread that is busy with a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from models import Y, folded, on_the_square
from montecarlo import python

from numpyro_sfs import SFS, black_box
from numpyro_sfs.interaction.precision import enable_x64
from numpyro_sfs.jaxprs.callbacks import LARGE_COPY, call_host, call_host_on_batches
from numpyro_sfs.jaxprs.rewriting import equations_in


def test_wide_numbers_arrive_whole_on_a_thread_that_is_set_to_float32():
    day, count = 2459000.123456, 2**40 + 1
    with enable_x64(True):
        like = jnp.zeros(2), jnp.zeros((), int)
        traced = jax.jit(lambda *x: call_host(lambda a, b: (a + 1e-6, b + 1), like, *x))
        given = jnp.full(2, day), jnp.array(count)
        program = traced.lower(*given).compile()
    found = program(*given)
    assert found[0].tolist() == [day + 1e-6] * 2 and found[1].tolist() == count + 1


@pytest.mark.parametrize("size", [3, LARGE_COPY // 4, LARGE_COPY // 8 + 1])
def test_nested_batches_arrive_whole_in_one_call_and_in_small_pieces(size):
    seen, rows = [], np.arange(2 * size, dtype="f4").reshape(2, size)

    def on_host(row, shift):
        seen.append((row.shape, shift.shape))
        return row + shift[..., None]

    def shifted(row, shift):
        return call_host_on_batches(on_host, jax.ShapeDtypeStruct(row.shape, row.dtype), row, shift)

    nested, shifts = jax.vmap(jax.vmap(shifted, (0, None)), (None, 0)), jnp.arange(3.0)
    np.testing.assert_array_equal(nested(rows, shifts), rows + np.arange(3)[:, None, None])
    assert seen == [((1, 2, size), (3, 1))]
    equations = equations_in(jax.make_jaxpr(nested)(rows, shifts).jaxpr)
    (callback,) = (x for x in equations if x.primitive.name == "pure_callback")
    assert max(4 * variable.aval.size for variable in callback.invars) < LARGE_COPY


ON_EVERY_CORE = """
import faulthandler, os
faulthandler.dump_traceback_later(90, exit=True)
os.environ["PJRT_NPROC"] = "2"  # the threads that XLA runs programs on
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from numpyro_sfs import black_box
from numpyro_sfs.costly.account import Account
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.model.bridge import evaluating, serve_a_job
from numpyro_sfs.core.device import chunk_shape
from numpyro_sfs.model.chunks import in_chunks
from numpyro_sfs.model.target import from_potential

def by_hand(x):
    return jax.pure_callback(lambda v: np.asarray(v).mean(-1), x[0], x, vmap_method="expand_dims")

box = black_box(lambda x: x.mean(-1), batched=True)
for mean, ledger in (box, Ledger(Account())), (box, None), (by_hand, Ledger(Account())):
    # Odd sizes, so that the arrays are not all aligned.
    potential = lambda x: mean(x * jnp.ones(30_001)) + mean(x * jnp.ones(30_003))
    density = from_potential(potential, jnp.zeros(1), 2.0, False, 1, ledger).density
    shape = chunk_shape(density, 1)

    def job(functions, inputs):
        at = in_chunks(functions[0], shape)
        return sum(at(x[i : i + 1, None] + i)[0][0] for x in inputs for i in range(4))

    def chain(x):
        inputs = jnp.full(30_001, x), jnp.full(30_003, x)
        return serve_a_job(job, [evaluating(density, shape)], [density], inputs, x)

    print(*jax.pmap(chain)(jnp.arange(2.0)))
"""


def test_large_arguments_with_a_program_on_every_core():
    found = np.array(python("-c", ON_EVERY_CORE).split(), float)
    np.testing.assert_allclose(found, [-24, -40] * 3)


def test_with_no_cpu_a_plain_run_calls_nothing_back_and_others_say_what_to_set(monkeypatch):
    def only_a_gpu(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_a_gpu)
    state = (kernel := SFS(folded)).init(seeds.key(), 100, model_args=(Y,))
    assert "callback" not in str(jax.make_jaxpr(lambda x: kernel.sample(x, (Y,), {}))(state))
    for start in (
        lambda key: SFS(on_the_square(black_box(np.sum))).init(key, 100),
        lambda key: SFS(folded, max_calls=10**6).init(key, 100, model_args=(Y,)),
        jax.jit(lambda key: SFS(folded).init(key, 100, model_args=(Y,))),
    ):
        with pytest.raises(ValueError, match='"jax_platforms", "cuda,cpu"'):
            start(seeds.key())
