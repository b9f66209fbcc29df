"""The sites of draws whose copies are folded together, and whose angles lie in one piece."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro

from numpyro_sfs.jaxprs.program import trace_program
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.model.target import Target
from numpyro_sfs.results.grouping import Grouping
from numpyro_sfs.run.record import Run
from numpyro_sfs.structure.find_angles import clearings
from numpyro_sfs.structure.seams import turns_of

# Draws have no one piece if, within this share of a turn from their widest gap, there lie more than
# this share of them: half as many as if they were even.
_NEAR_THE_GAP, _MAX_NEAR_THE_GAP = 0.05, 0.05
# A column is an angle in other units if a line in it leaves this share of its range: rounding.
_STRAIGHT = 1e-4


def _whole_turns(turns: np.ndarray) -> np.ndarray:
    """Those that move the draws on the lesser side of the widest gap to the other."""
    (seam,), _ = clearings(turns[:, None])
    if (np.abs((turns - seam + 0.5) % 1 - 0.5) < _NEAR_THE_GAP).mean() > _MAX_NEAR_THE_GAP:
        return np.zeros(len(turns))
    is_above = turns > seam
    return is_above.mean().round() - is_above


def _turn_copies(values: np.ndarray, turns: np.ndarray) -> None:
    """Put in one piece, in place, every column that is this angle in some units."""
    if values.dtype.kind != "f" or not values.size:
        return
    columns, centred = values.reshape(len(turns), -1), turns - turns.mean()
    periods = centred @ columns / (centred @ centred)
    left = np.ptp(columns - np.outer(centred, periods), axis=0)
    rounding = 8 * np.finfo(values.dtype).eps * np.abs(columns).max(axis=0)
    is_copy = left <= _STRAIGHT * np.abs(periods) + rounding
    columns += np.outer(_whole_turns(turns), np.where(is_copy, periods, 0))


def _mapped(target: Target, function: Callable[[Any], Any], inputs: Any) -> dict[str, np.ndarray]:
    first = jax.tree.map(lambda x: x[0], inputs)
    program, _ = trace_program(function, first, ledger=target.ledger)
    return named_sites(program.map(target.max_memory_mb, inputs))


def _replay(target: Target, sites: dict[str, np.ndarray]) -> None:
    """Compute deterministic sites again, in place, from angles that reach past their intervals."""
    latent = {site.name: sites[site.name] for site in target.site_shapes}
    # A model need not accept such an angle, and what it cannot compute stays as it is.
    with contextlib.suppress(Exception), numpyro.validation_enabled(False):
        for name, values in _mapped(target, target.deterministic_sites, latent).items():
            if name in sites and (np.isfinite(values) >= np.isfinite(sites[name])).all():
                sites[name] = values.reshape(sites[name].shape)


def readable_sites(run: Run, grouping: Grouping, positions: np.ndarray) -> dict[str, np.ndarray]:
    """What `get_samples` would hold at (chain, draw, d) positions."""
    target, flat = run.target, np.concatenate(grouping.consistent(positions))
    if (postprocess_fn := run.postprocess_fn) is None:
        found = named_sites(target.constrain_many(flat))
    else:
        found = _mapped(target, lambda x: postprocess_fn(target.layout.unflatten(x)), flat)
    sites = {name: np.array(x, order="C") for name, x in found.items()}
    for turns in turns_of(flat[:, grouping.angles].astype(float)).T:
        for values in sites.values():
            _turn_copies(values, turns)
    # A simulator is not called where its user's prior has ruled that out.
    can_replay = postprocess_fn is None and not (target.density.is_costly or target.sites.discrete)
    if len(grouping.angles) and len(sites) > len(target.site_shapes) and can_replay:
        _replay(target, sites)
    return {name: x.reshape(*positions.shape[:2], *x.shape[1:]) for name, x in sites.items()}
