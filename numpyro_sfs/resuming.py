"""Tie a checkpoint to one run of `sample`, and refuse one that belongs to another."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_sfs.costly.account import Account
from numpyro_sfs.costly.checkpoint import Checkpoint
from numpyro_sfs.model import arguments
from numpyro_sfs.model.blocks import evaluator
from numpyro_sfs.model.target import Target
from numpyro_sfs.settings import Settings

# No hash can see into a Python function, so the model is known by its density at a few points.
_NUM_PROBES = 4
# On another processor that can differ by this many units in the last place, and this many nats.
_ROUNDING_UNITS, _ROUNDING_NATS = 16, 1e-4


def _hashed(function: Any) -> Any:
    """The numbers that were bound to a function."""
    if not isinstance(function, functools.partial):
        return None
    return (arguments.digest(function.args, function.keywords) or b"").hex()


def describe(model: Any, settings: Settings, init_strategy: Any, **sizes: Any) -> dict[str, Any]:
    """What must be the same for a run to go on. The names are those of a refusal."""
    strategy = getattr(getattr(init_strategy, "func", init_strategy), "__name__", None)
    options = (
        sizes | dataclasses.asdict(settings) | {"init_strategy": (strategy, _hashed(init_strategy))}
    )
    plain = jax.tree.map(lambda x: x.item() if hasattr(x, "item") else x, options)
    described = {f"`{name}`": value for name, value in plain.items()}
    return described | {"data": _hashed(model), "floats": jnp.result_type(float).name}


def _density_at(target: Target, points: np.ndarray) -> np.ndarray:
    return evaluator(target.density, points.shape[1])(points)[0]


def add_probes(checkpoint: Checkpoint, target: Target, points: np.ndarray) -> None:
    """Record the density at these points."""
    checkpoint.add("probes", [points, _density_at(target, points)])
    checkpoint.save()


@contextlib.contextmanager
def checkpointed(
    account: Account, target: Target, path: Any, description: dict[str, Any]
) -> Iterator[None]:
    """Within this, the run is answered from the file as far as that goes, and is saved to it."""
    shapes = [(site.name, site.shape) for site in target.site_shapes]
    checkpoint = Checkpoint(path, description | {"latent sites": shapes})
    probes, dtype = checkpoint.take("probes"), jnp.result_type(float)
    for points, values in probes:
        rounding = _ROUNDING_UNITS * float(np.finfo(dtype).eps)
        if not np.allclose(_density_at(target, points), values, rounding, _ROUNDING_NATS):
            raise checkpoint.refusal("is from another model or other data: the density differs")
    if not probes:
        points = np.random.default_rng(0).normal(size=(_NUM_PROBES, target.layout.dimension))
        add_probes(checkpoint, target, points.astype(dtype))
    account.checkpoint = checkpoint
    if target.ledger is not None:
        target.ledger.recall()
    try:
        yield
    finally:
        account.checkpoint = None
        checkpoint.save()
