"""How many points are evaluated at once, on a CPU and on a stand-in for an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import flat_model
from montecarlo import target_of

from numpyro_sfs.core import device

# About a megabyte of intermediate values for each point.
BULKY = flat_model(lambda x: -jnp.cos(x[0] * np.arange(50_000.0)).mean() - x @ x, 2)


def sizes_under(max_memory_mb):
    density = target_of(BULKY, max_memory_mb).density
    return device.points_at_once(density), device.points_in_a_draw(density)


@pytest.fixture
def on_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_a_cpu_takes_few_points_of_a_bulky_model_however_much_memory_it_has():
    assert sizes_under(256) == sizes_under(4096) == (8, 1) and sizes_under(1) == (1, 1)


def test_an_accelerator_takes_as_many_as_fit_in_the_memory(on_an_accelerator):
    (few, in_a_draw), (more, _) = sizes_under(64), sizes_under(256)
    assert 8 < few == in_a_draw and more // few == 4


@pytest.mark.parametrize(("backend", "ours"), [("cpu", None), ("gpu", "highest")])
def test_only_an_accelerator_is_asked_for_precision_and_the_user_wins(backend, ours, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with device.full_precision():
        assert jax.config.jax_default_matmul_precision == ours
    with jax.default_matmul_precision("bfloat16"), device.full_precision():
        assert jax.config.jax_default_matmul_precision == "bfloat16"
