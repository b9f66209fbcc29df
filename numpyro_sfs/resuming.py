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
from numpyro_sfs.fit.problem import Evaluate
from numpyro_sfs.model import arguments
from numpyro_sfs.model.blocks import evaluator, plausible_points
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.model.target import Target
from numpyro_sfs.settings import Settings

# No hash can see into a Python function, so the model is known by its density at a few points.
_NUM_PROBES = 4
# On another processor that can differ by this many units in the last place, and this many nats.
_ROUNDING_UNITS, _ROUNDING_NATS = 16, 1e-4
# A site can differ by this share of its largest entry, being a difference of far larger terms.
_SITE_ROUNDING = 1e-4
# The best point is recorded whenever it has risen by this many nats.
_PROBE_SPACING = 1.0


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


def _sites_at(target: Target, point: np.ndarray) -> list[np.ndarray]:
    """The names of the latent and deterministic sites, and then their values."""
    sites = named_sites(target.constrain(target.layout.unflatten(point)))
    return [np.array(list(sites)), *map(np.asarray, sites.values())]


def add_probes(checkpoint: Checkpoint, target: Target, points: np.ndarray) -> None:
    """Record the density at these points, and the sites at the first."""
    checkpoint.add("probes", [points, _density_at(target, points), *_sites_at(target, points[0])])
    checkpoint.save()


def saving(checkpoint: Checkpoint, evaluate: Evaluate, is_costly: bool) -> Evaluate:
    """`evaluate`, whose best points become probes: elsewhere, any data may give a zero density."""
    best = -np.inf

    def saved(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal best
        # A costly model's calls are saved one by one.
        values, scores = (
            evaluate(points)
            if is_costly
            else checkpoint.remembered("blocks", [points], lambda: evaluate(points))
        )
        if values.max(initial=-np.inf) > best + _PROBE_SPACING:
            best = values.max()
            checkpoint.add("probes", [points[[values.argmax()]], best[None]])
        return values, scores

    return saved


def _is_same_site(new: np.ndarray, old: np.ndarray) -> bool:
    if new.dtype.kind != "f" or new.shape != old.shape:
        return np.array_equal(new, old)
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(new, old, 0, _SITE_ROUNDING * largest, equal_nan=True)


def _check(checkpoint: Checkpoint, target: Target, probe: list[np.ndarray]) -> None:
    points, values, *sites = probe
    rounding = _ROUNDING_UNITS * float(np.finfo(points.dtype).eps)
    if not np.allclose(_density_at(target, points), values, rounding, _ROUNDING_NATS):
        raise checkpoint.refusal("is from another model or other data: the density differs")
    if sites and not all(map(_is_same_site, _sites_at(target, points[0]), sites)):
        raise checkpoint.refusal("is from another model: its deterministic sites differ")


@contextlib.contextmanager
def checkpointed(
    account: Account, target: Target, path: Any, description: dict[str, Any]
) -> Iterator[None]:
    """Within this, the run is answered from the file as far as that goes, and is saved to it."""
    target.refuse_side_effects("checkpoint")
    shapes = [(site.name, site.shape) for site in target.site_shapes]
    checkpoint = Checkpoint(path, description | {"latent sites": shapes})
    if probes := checkpoint.take("probes"):
        highest = max(range(len(probes)), key=lambda i: probes[i][1].max())
        last_with_sites = max((i for i, x in enumerate(probes) if len(x) > 2), default=0)
        for index in sorted({0, highest, last_with_sites}):
            _check(checkpoint, target, probes[index])
    else:
        add_probes(checkpoint, target, plausible_points(target, _NUM_PROBES))
    account.checkpoint, account.probes = checkpoint, account.calls
    if target.ledger is not None:
        # Under a cap, the run depends on its count of calls, which the probes must not change.
        target.ledger.forget()
        if any(np.isfinite(values).any() for _, values, *_ in probes):
            target.ledger.recall()
    try:
        yield
    finally:
        account.checkpoint = None
        checkpoint.save()
