"""Know a stored run's model and data again, by what they give at some points.

No hash can see into a Python function, or into the files that it reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.model.chunks import evaluator
from numpyro_sfs.model.layout import named_sites
from numpyro_sfs.model.target import Target

# The first probe has so many points.
NUM_POINTS = 4
# On another processor the density can differ by this many units in the last place, and these nats.
_ROUNDING_UNITS, _ROUNDING_NATS = 16, 1e-4
# A site can differ by this share of its largest entry, being a difference of far larger terms.
_SITE_ROUNDING = 1e-4
# Points that were not chosen may be badly conditioned, so they get this many nats. They are judged
# only if, then or now, they lie within this many nats of the best, and one a dimension.
_LOOSE_NATS, _RELEVANT_NATS = 0.05, 20.0
# A chain evaluates its points in other batches than a probe does. By that alone, this share of its
# draws may differ by more than this many units in the last place and this many nats.
_STRAY_SHARE, _DRAW_UNITS, _DRAW_NATS = 1e-3, 200, 0.5

OTHER_DENSITY = "is from another model or other data: the density differs"
_OTHER_SITES = "is from another model or other data: its latent or deterministic sites differ"
_OTHER_OBSERVATIONS = "is from another model or other data: its observations differ"

Sites = dict[str, Any]


def _density_at(target: Target, points: np.ndarray) -> np.ndarray:
    return evaluator(target.density, points.shape[1])(points)[0]


def _density_again(target: Target, points: np.ndarray, saved: np.ndarray) -> np.ndarray:
    """By whichever map to a simplex comes closer, since a resumed file has points of both."""
    again = _density_at(target, points)
    if target.has_exact_simplices and not np.allclose(again, saved, 0, _ROUNDING_NATS):
        older = _density_at(target.with_numpyros_simplices, points)
        with np.errstate(invalid="ignore"):
            return np.where(
                (older == saved) | (abs(older - saved) < abs(again - saved)), older, again
            )
    return again


def _agree(again: np.ndarray, saved: np.ndarray, dtype: Any, units: int, nats: float) -> np.ndarray:
    return np.isclose(again, saved, units * float(np.finfo(dtype).eps), nats)


def _sites_at(target: Target, constrain: Callable[[Any], Any], point: np.ndarray) -> Sites:
    return named_sites(constrain(target.layout.unflatten(point)))


def _is_same(new: np.ndarray, old: np.ndarray) -> bool:
    if new.dtype.kind not in "fc" or new.shape != old.shape:
        return np.array_equal(new, old)
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.allclose(new, old, 0, _SITE_ROUNDING * largest, equal_nan=True)


class Probe(NamedTuple):
    """The log density at some points, and perhaps the sites at the first and the data."""

    points: np.ndarray
    values: np.ndarray
    sites: Sites | None = None
    observed: Sites | None = None

    @classmethod
    def of(cls, target: Target, points: np.ndarray, with_sites: bool = False) -> "Probe":
        """As the target has them now."""
        sites = _sites_at(target, target.constrain, points[0]) if with_sites else None
        return cls(points, _density_at(target, points), sites)

    def to_arrays(self) -> list[np.ndarray]:
        """Each group of sites is its names, and then their values."""
        groups = (group for group in (self.sites, self.observed) if group is not None)
        return [*self[:2], *(x for own in groups for x in (np.array(list(own)), *own.values()))]

    @classmethod
    def from_arrays(cls, arrays: list[np.ndarray]) -> "Probe":
        """The inverse of `to_arrays`."""
        (points, values, *rest), groups = arrays, []
        while rest:
            names, *rest = rest
            groups.append(dict(zip(names.tolist(), rest, strict=False)))
            rest = rest[len(names) :]
        return cls(points, values, *groups)

    def _has_the_sites_of(self, target: Target, constrain: Callable[[Any], Any]) -> bool:
        found, saved = _sites_at(target, constrain, self.points[0]), self.sites or {}
        # Another release may draw the summed-out sites otherwise.
        redrawn = {*target.redrawn_sites(found), *target.sites.discrete}
        names = {*found, *saved} - redrawn
        return all(x in found and x in saved and _is_same(found[x], saved[x]) for x in names)

    def difference(self, target: Target) -> str:
        """How the target differs, beyond rounding. Empty if it does not."""
        points, values, observed = self.points, self.values, self.observed or {}
        if points.shape[1] != target.layout.dimension:
            return OTHER_DENSITY
        again = _density_again(target, points, values)
        if not _agree(again, values, points.dtype, _ROUNDING_UNITS, _ROUNDING_NATS).all():
            return OTHER_DENSITY
        constrains = target.constrain, target.constrain_as_numpyro
        if self.sites and not any(self._has_the_sites_of(target, x) for x in constrains):
            return _OTHER_SITES
        # The density is the same for rows in another order, but the pointwise groups are not.
        pairs = (
            (x, observed[name]) for name, x in target.sites.observed.items() if name in observed
        )
        return (
            ""
            if all(_is_same(np.atleast_1d(x), np.atleast_1d(y)) for x, y in pairs)
            else _OTHER_OBSERVATIONS
        )


def difference(probes: list[Probe], target: Target) -> str:
    """How the target differs from that of all these probes. Empty if it does not."""
    singles = (i for i, probe in enumerate(probes) if i == 0 or len(probe.points) == 1)
    highest = max(singles, key=lambda i: probes[i].values.max())
    last_with_sites = max((i for i, probe in enumerate(probes) if probe.sites), default=0)
    for index in sorted({0, highest, last_with_sites}):
        if found := probes[index].difference(target):
            return found
    # An edit may concern only a light mode, or make one where there was none.
    points = np.concatenate([probe.points for probe in probes])
    values = np.concatenate([probe.values for probe in probes])
    again = _density_again(target, points, values)
    matters = np.maximum(values, again) > values.max() - _RELEVANT_NATS - points.shape[1]
    is_same = _agree(again, values, points.dtype, _ROUNDING_UNITS, _LOOSE_NATS)
    return "" if is_same[matters].all() else OTHER_DENSITY


def are_draws_of(target: Target, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether it has the log densities that a chain recorded."""
    again = _density_again(target, points, values)
    return 1 - _agree(again, values, points.dtype, _DRAW_UNITS, _DRAW_NATS).mean() <= _STRAY_SHARE
