"""LAPACK never gets a batch of matrices, on which it can wait for ever."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from jax.scipy import linalg

from numpyro_sfs.model.gradient import trace_density

SIDES = np.arange(6.0).reshape(3, 2)
FIXED = np.tril(np.arange(1.0, 10.0).reshape(3, 3))


def matrix(x):
    return jnp.outer(x, x) + jnp.diag(jnp.exp(x))


def in_a_loop(x):
    def step(total, scale):
        return total + jnp.linalg.slogdet(scale * matrix(x))[1], None

    return jax.lax.scan(step, 0.0, jnp.array([1.0, 2.0]))[0]


USES = {
    "cholesky": lambda x: jnp.linalg.cholesky(matrix(x)),
    "a batch of its own": lambda x: jnp.linalg.solve(jnp.stack([matrix(x), matrix(2 * x)]), SIDES),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(matrix(x)) ** 2,
    "singular values": lambda x: jnp.linalg.svd(matrix(x), compute_uv=False) ** 2,
    "qr": lambda x: jnp.linalg.qr(matrix(x))[1] ** 2,
    "a fixed matrix": lambda x: linalg.solve_triangular(FIXED, x[:, None] * SIDES, lower=True) ** 2,
    "from the right": lambda x: (
        jax.lax.linalg.triangular_solve(FIXED, x * SIDES.T, lower=True) ** 2
    ),
    "in a loop": in_a_loop,
    "in a branch": lambda x: jax.lax.cond(x[0] > 0, jnp.linalg.inv, jnp.sin, matrix(x)),
}


def batches_matrices(function, points):
    text = jax.jit(function).lower(points).as_text()
    operands = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]*)x\w+>", text)
    assert operands, "the program should call LAPACK"
    return any(shape.count("x") > 1 for shape in operands)


@pytest.mark.parametrize("use", USES)
def test_same_values_one_matrix_at_a_time(use):
    def log_density(x):
        return USES[use](x).sum()

    points = seeds.generator().normal(size=(2, 5, 3)).astype("f4")
    # The outer `vmap` is that of `chain_method="vectorized"`.
    ours = jax.vmap(trace_density(log_density, 3, True, 256, None).values_and_scores)
    plain = jax.vmap(jax.vmap(jax.value_and_grad(log_density)))
    for found, expected in zip(jax.jit(ours)(points), jax.jit(plain)(points), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)
    assert not batches_matrices(ours, points)
    assert batches_matrices(plain, points) or use in ("a fixed matrix", "from the right")
