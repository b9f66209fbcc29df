"""Tell whether two runs saw the same data, from hashes that a container can hold."""

import functools
import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_sfs.core.noise import is_typed_key
from numpyro_sfs.run.record import Run


class Observations(NamedTuple):
    """Hashes of what a run was given."""

    observed: str  # of all observed sites; empty if the model has only factors
    arguments: list[str]  # of each array among the model's arguments
    has_factor: bool = False
    unmasked: str = ""  # of the observed entries that count; unknown for a run of format 1 or 2


def hash_of(arrays: Iterable[Any]) -> str:
    """The same for the same numbers, however they are named, ordered or split among sites."""
    with np.errstate(over="ignore"):
        numbers = np.sort(np.hstack([np.zeros(0), *map(np.ravel, arrays)]).astype(np.float32))
    return hashlib.sha256((numbers + 0).tobytes()).hexdigest() if numbers.size else ""


def observations_of(run: Run) -> Observations:
    """Those of a finished run."""
    (model, *given), sites = run.arguments, run.target.sites
    while isinstance(model, functools.partial):
        given, model = [*given, model.args, model.keywords], model.func
    arrays = [
        np.asarray(x)
        for x in jax.tree.leaves(given)
        if hasattr(x, "__array__") and not isinstance(x, type) and not is_typed_key(x)
    ]
    hashes = [hash_of([x]) for x in arrays if x.size > 1 and x.dtype.kind in "biuf"]
    observed = hash_of(sites.observed.values())
    return Observations(observed, hashes, sites.has_factor, hash_of(sites.unmasked))


def are_same(first: Observations, second: Observations) -> bool | None:
    """`None` if it cannot be told."""
    if first.observed and second.observed:
        is_known = first.unmasked and second.unmasked
        same = first.unmasked == second.unmasked if is_known else first.observed == second.observed
        if not same or not (first.has_factor or second.has_factor):
            return same
        return True if first.arguments and set(first.arguments) == set(second.arguments) else None
    # A factor does not say what it observes, but the data are then likely among the arguments.
    own, others = ({x.observed} if x.observed else set(x.arguments) for x in (first, second))
    if not (own and others):
        return None
    if own <= others or others <= own:
        return True
    return None if own & others or first.observed or second.observed else False
