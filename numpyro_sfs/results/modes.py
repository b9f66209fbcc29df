"""The modes of a run: their weights, errors and locations."""

import dataclasses
from typing import Any

import numpy as np

from numpyro_sfs.checks.autocorrelation import effective_draws, error_between
from numpyro_sfs.interaction import validation
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.results.discrete import events_of
from numpyro_sfs.results.names import Coords, labelled
from numpyro_sfs.results.table import Table, as_html
from numpyro_sfs.run.record import indicators

# More coordinates would not fit on a line; those that tell the modes apart best are shown.
_MAX_COLUMNS = 6
# More rows would not fit on a screen.
_MAX_ROWS, _MAX_EVENTS = 50, 12
# Of more modes than colours can tell apart, tables and plots show those that hold this much.
_MAX_SHOWN, _SHOWN_MASS = 7, 0.95


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Modes:
    """Separated regions of mass, heaviest first. Prints as a table."""

    weights: np.ndarray
    """The share of the draws in each mode."""
    se: np.ndarray
    """The standard errors of the weights, which include disagreement between chains."""
    labels: np.ndarray
    """The mode of each draw, of shape (chain, draw)."""
    chain_weights: np.ndarray
    """The weights by chain, of shape (chain, mode)."""
    locations: dict[str, np.ndarray]
    """For each latent site, its median in each mode."""
    scouts: np.ndarray | None = None
    """How many of the search's independent scouts found each mode; `None` if none were counted."""
    num_scouts: int = 0
    """How many scouts were sent."""
    structure: tuple[str, ...] = ()
    """What makes the modes, in words: symmetries, angles and independent choices."""
    _distinct: "Modes | None" = None
    search: str = ""
    """Which kind of search ran, and what it left out, in words; empty if that was not recorded."""
    reach: str = ""
    """How small a basin the search would have found, and if tempering sufficed, in words."""
    probabilities: dict[str, np.ndarray] | None = None
    """Within each mode, those of the discrete sites' likely values, such as `"P(on[2] = 1)"`."""
    ordered_by: tuple[str, ...] = ()
    """The sites by which `fold` puts exchangeable components in order."""
    _coords: Coords | None = None
    effort: str = ""
    """Under `min_ess` or `max_effort`, what the run tried and what that cost, in a few lines."""

    @property
    def distinct(self) -> "Modes":
        """The modes once exact copies count as one, located as by `fold`. These are printed."""
        return self._distinct or self

    def _table(self, coords: Coords) -> list[Table | str]:
        columns = scalar_columns(self.locations, leading_axes=1)
        names = most_telling(self.locations, _MAX_COLUMNS)
        found_by = [] if self.scouts is None else [f"{n}/{self.num_scouts}" for n in self.scouts]
        rows = [
            [
                str(mode),
                f"{self.weights[mode]:.3f}",
                f"{self.se[mode]:.3f}",
                *(f"{columns[name][mode]:.4g}" for name in names),
                *found_by[mode : mode + 1],
                ",".join(map(str, np.flatnonzero(self.chain_weights[:, mode]))),
            ]
            for mode in range(min(len(self.weights), _MAX_ROWS))
        ]
        shown = (labelled(name, coords) for name in names)
        header = ["mode", "weight", "se", *shown, *["scouts"] * bool(found_by), "chains"]
        parts: list[Table | str] = [Table(header, rows)]
        if len(lighter := self.weights[_MAX_ROWS:]):
            parts.append(f"({len(lighter):,} more modes hold {lighter.sum():.3f})")
        if hidden := len(columns) - len(names):
            parts.append(f"({hidden} more coordinates in `.locations`)")
        if found_by:
            parts.append(
                f"(scouts: how many of the {self.num_scouts} independent searches found the mode)"
            )
        return parts + self._table_of_probabilities(coords)

    def _table_of_probabilities(self, coords: Coords) -> list[Table | str]:
        if not (events := self.probabilities):
            return []
        shown = sorted(events, key=lambda name: -np.nanmax(events[name]))[:_MAX_EVENTS]
        count = min(len(self.weights), _MAX_COLUMNS) * (len(self.weights) > 1)
        rows = [
            [
                labelled(name, coords),
                *(f"{x:.3f}" for x in (np.nansum(self.weights * shares), *shares[:count])),
            ]
            for name, shares in events.items()
            if name in shown
        ]
        table = Table(["", "overall", *(f"mode {mode}" for mode in range(count))], rows)
        hidden = len(events) - len(rows)
        return [table, *[f"({hidden} more in `.probabilities`)"] * bool(hidden)]

    def _parts(self) -> list[Table | str]:
        sentences = [f"{words[0].upper()}{words[1:]}." for words in self.structure]
        if self.ordered_by:
            sentences.append(f"Components are put in order by {' and '.join(self.ordered_by)}.")
        if (count := len(self.distinct.weights)) < len(self.weights):
            sentences.append(
                f"There {'is 1 distinct mode' if count == 1 else f'are {count:,} distinct modes'}. "
                "A row stands for a mode and all its copies."
            )
        table = self.distinct._table(self._coords or {})
        return [*sentences, *table, *[self.reach] * bool(self.reach), *self.effort.splitlines()]

    def __repr__(self) -> str:
        return "\n".join(map(str, self._parts()))

    def _repr_html_(self) -> str:
        return as_html(*self._parts())


def pooled(found: Modes, most: int | None = None) -> tuple[np.ndarray, list[int | str]]:
    """Labels in which the light modes are one, and a name for each: its number, or "rest"."""
    size = len(found.weights)
    if most is None and size > _MAX_SHOWN:
        most = min(int(np.searchsorted(np.cumsum(found.weights), _SHOWN_MASS)) + 1, _MAX_SHOWN)
    if most is None or size <= validation.count("max_modes", most):
        return found.labels, list(range(size))
    return np.minimum(found.labels, most), [*range(most), "rest"]


def most_telling(locations: dict[str, np.ndarray], number: int) -> list[str]:
    """The scalars that differ most between the modes, in the model's own order."""
    columns = scalar_columns(locations, leading_axes=1)
    widest = sorted(columns, key=lambda name: -np.ptp(columns[name]))[:number]
    return [name for name in columns if name in widest]


def shares_of(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The share of these (chain, draw) labels in each mode, and its Monte Carlo error."""
    shares, sizes = (
        np.bincount(labels.ravel(), minlength=count) / labels.size,
        effective_draws(indicators(labels)),
    )
    sizes = np.pad(sizes, (0, count - len(sizes)), "median")
    return shares, np.sqrt(shares * (1 - shares) / sizes)


def _median(draws: np.ndarray) -> np.ndarray:
    """A part of a run may have no draws in some modes."""
    return np.median(draws, axis=0) if len(draws) else np.full(draws.shape[1:], np.nan)


def summarize(
    labels: np.ndarray,
    sites: dict[str, np.ndarray],
    scouts: Any,
    num_scouts: int,
    discrete: dict[str, np.ndarray],
) -> Modes:
    """The modes that `labels` assigns the draws of `sites`, and of the `discrete` ones, to."""
    weights, within = shares_of(labels, labels.max() + 1)
    by_chain = np.stack([np.bincount(own, minlength=len(weights)) / len(own) for own in labels])
    locations = {
        name: np.stack([_median(values[labels == mode]) for mode in range(len(weights))])
        for name, values in sites.items()
    }
    errors = np.maximum(within, error_between(by_chain))
    counted = np.array(scouts, int)[: len(weights)] if num_scouts else None
    with np.errstate(invalid="ignore"):
        probabilities = {
            name: np.bincount(labels.ravel(), is_so.ravel()) / np.bincount(labels.ravel())
            for name, is_so in events_of(scalar_columns(discrete, leading_axes=2)).items()
        }
    found = weights, errors, labels, by_chain, locations, counted, num_scouts
    return Modes(*found, probabilities=probabilities or None)
