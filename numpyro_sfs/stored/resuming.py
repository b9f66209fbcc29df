"""Tie a checkpoint to one run of `sample`, and refuse one that belongs to another."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_sfs.chains.settings import Settings
from numpyro_sfs.costly.account import Account
from numpyro_sfs.fit.problem import Evaluate
from numpyro_sfs.model import arguments
from numpyro_sfs.model.chunks import evaluator, plausible_points
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.model.target import Target
from numpyro_sfs.stored.checkpoint import Checkpoint

# No hash can see into a Python function, so the model is known by its density at a few points.
_NUM_PROBES = 4
# On another processor that can differ by this many units in the last place, and this many nats.
_ROUNDING_UNITS, _ROUNDING_NATS = 16, 1e-4
# A site can differ by this share of its largest entry, being a difference of far larger terms.
_SITE_ROUNDING = 1e-4
# The best point is recorded whenever it has risen by this many nats.
_PROBE_SPACING = 1.0
# Of a model in JAX, one point in this many of the fit's is recorded too, wherever it lies.
_RECORDED_ONE_IN = 64
# Those, and the modes' centres, may be badly conditioned, so they get this many nats. They are
# judged only if, then or now, they lie within this many nats of the best, and one a dimension.
_LOOSE_NATS, _RELEVANT_NATS = 0.05, 20.0
# A chain evaluates its points in other batches than a probe does. By that alone, this share of its
# draws may differ by more than this many units in the last place and this many nats.
_STRAY_SHARE, _DRAW_UNITS, _DRAW_NATS = 1e-3, 200, 0.5

_OTHER_DENSITY = "is from another model or other data: the density differs"


def _hashed(function: Any) -> Any:
    """The numbers that were bound to a function."""
    if not isinstance(function, functools.partial):
        return None
    return (arguments.digest(function.args, function.keywords) or b"").hex()


def describe(
    model: Any, is_costly: bool, settings: Settings, init_strategy: Any, **sizes: Any
) -> dict[str, Any]:
    """What must be the same for a run to go on. The names are those of a refusal."""
    strategy = getattr(getattr(init_strategy, "func", init_strategy), "__name__", None)
    options = (
        sizes | dataclasses.asdict(settings) | {"init_strategy": (strategy, _hashed(init_strategy))}
    )
    if settings.max_calls is not None and is_costly:
        options["use_gradient"] = False  # as the cap implies
    plain = jax.tree.map(lambda x: x.item() if hasattr(x, "item") else x, options)
    described = {f"`{name}`": value for name, value in plain.items()}
    return described | {"data": _hashed(model), "floats": jnp.result_type(float).name}


def density_at(target: Target, points: np.ndarray) -> np.ndarray:
    """The log density, by which a model and its data are known again."""
    return evaluator(target.density, points.shape[1])(points)[0]


def _density_again(target: Target, points: np.ndarray, saved: np.ndarray) -> np.ndarray:
    """By whichever map to a simplex comes closer, since a resumed file has points of both."""
    again = density_at(target, points)
    if target.has_exact_simplices and not np.allclose(again, saved, 0, _ROUNDING_NATS):
        older = density_at(target.with_numpyros_simplices, points)
        with np.errstate(invalid="ignore"):
            return np.where(
                (older == saved) | (abs(older - saved) < abs(again - saved)), older, again
            )
    return again


def _sites_at(
    target: Target, constrain: Callable[[Any], Any], point: np.ndarray
) -> list[np.ndarray]:
    """The names of the latent and deterministic sites, and then their values."""
    sites = named_sites(constrain(target.layout.unflatten(point)))
    return [np.array(list(sites)), *map(np.asarray, sites.values())]


def add_probes(
    checkpoint: Checkpoint, target: Target, points: np.ndarray, with_sites: bool = True
) -> None:
    """Record the density at these points, and the sites at the first."""
    sites = _sites_at(target, target.constrain, points[0]) if with_sites else []
    checkpoint.add("probes", [points, density_at(target, points), *sites])
    checkpoint.save()


def saving(checkpoint: Checkpoint, evaluate: Evaluate, is_costly: bool) -> Evaluate:
    """`evaluate`, whose best points become probes: elsewhere, any data may give a zero density."""
    best = -np.inf

    def recorded(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = evaluate(points)
        checkpoint.add("probes", [x[::_RECORDED_ONE_IN] for x in (points, values)])
        return values, scores

    def saved(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal best
        # A costly model's calls are saved, and checked again, one by one.
        values, scores = (
            evaluate(points)
            if is_costly
            else checkpoint.remembered("blocks", [points], lambda: recorded(points))
        )
        if values.max(initial=-np.inf) > best + _PROBE_SPACING:
            best = values.max()
            checkpoint.add("probes", [points[[values.argmax()]], best[None]])
        return values, scores

    return saved


def is_same_site(new: np.ndarray, old: np.ndarray) -> bool:
    """But for rounding."""
    if new.dtype.kind != "f" or new.shape != old.shape:
        return np.array_equal(new, old)
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(new, old, 0, _SITE_ROUNDING * largest, equal_nan=True)


def has_this_density(target: Target, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether it has these values there, but for rounding."""
    if points.shape[1] != target.layout.dimension:
        return False
    rounding = _ROUNDING_UNITS * float(np.finfo(points.dtype).eps)
    return np.allclose(_density_again(target, points, values), values, rounding, _ROUNDING_NATS)


def _check(checkpoint: Checkpoint, target: Target, probe: list[np.ndarray]) -> None:
    points, values, *sites = probe
    if not has_this_density(target, points, values):
        raise checkpoint.refusal(_OTHER_DENSITY)

    def matches(constrain: Callable[[Any], Any]) -> bool:
        names, *again = _sites_at(target, constrain, points[0])
        found = dict(zip(names.tolist(), again, strict=True))
        # Another release may draw the summed-out sites otherwise.
        redrawn = target.redrawn_sites(found)
        pairs = zip(found.items(), sites[1:], strict=True)
        return is_same_site(names, sites[0]) and all(
            name in redrawn or is_same_site(new, old) for (name, new), old in pairs
        )

    if sites and not (matches(target.constrain) or matches(target.constrain_as_numpyro)):
        raise checkpoint.refusal("is from another model: its deterministic sites differ")


def _check_everywhere(checkpoint: Checkpoint, target: Target, probes: list[list]) -> None:
    """An edit may concern only a light mode, or make one where there was none."""
    points, values = (np.concatenate([probe[i] for probe in probes]) for i in (0, 1))
    again = _density_again(target, points, values)
    floor = values.max() - _RELEVANT_NATS - points.shape[1]
    rounding = _ROUNDING_UNITS * float(np.finfo(points.dtype).eps)
    matters = np.maximum(values, again) > floor
    if not np.allclose(again[matters], values[matters], rounding, _LOOSE_NATS):
        raise checkpoint.refusal(_OTHER_DENSITY)


def check_draws(checkpoint: Checkpoint, target: Target, fields: dict[str, Any]) -> None:
    """Refuse a saved chain that is not of this density."""
    points, values = fields["record"]["position"], -fields["potential_energy"]
    rounding = _DRAW_UNITS * float(np.finfo(points.dtype).eps)
    is_same = np.isclose(_density_again(target, points, values), values, rounding, _DRAW_NATS)
    if 1 - is_same.mean() > _STRAY_SHARE:
        raise checkpoint.refusal(_OTHER_DENSITY)


@contextlib.contextmanager
def checkpointed(
    account: Account, target: Target, path: Any, description: dict[str, Any]
) -> Iterator[None]:
    """Within this, the run is answered from the file as far as that goes, and is saved to it."""
    target.refuse_side_effects("checkpoint")
    shapes = [(site.name, site.shape) for site in target.site_shapes]
    checkpoint = Checkpoint(path, description | {"latent sites": shapes})
    if probes := checkpoint.take("probes"):
        singles = (i for i, probe in enumerate(probes) if i == 0 or len(probe[0]) == 1)
        highest = max(singles, key=lambda i: probes[i][1].max())
        last_with_sites = max((i for i, x in enumerate(probes) if len(x) > 2), default=0)
        for index in sorted({0, highest, last_with_sites}):
            _check(checkpoint, target, probes[index])
        _check_everywhere(checkpoint, target, probes)
    else:
        add_probes(checkpoint, target, plausible_points(target, _NUM_PROBES))
    account.journal, account.probes = checkpoint, account.calls
    if target.ledger is not None:
        # Under a cap, the run depends on its count of calls, which the probes must not change.
        target.ledger.forget()
        if any(np.isfinite(values).any() for _, values, *_ in probes):
            target.ledger.recall()
    try:
        yield
    finally:
        account.journal = None
        checkpoint.save()
