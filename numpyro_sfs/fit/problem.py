"""All that the fit knows of the posterior."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.structure.shapes import SiteShape

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
Report = Callable[[str, float], None]

# Up to here, a mixture of dozens of components fits a curved mode within seconds.
_MAX_SMALL_DIMENSION = 24
# The cost of an evaluation that takes about a microsecond in a batch.
CHEAP = 20_000
# Where the first scouts show a reason to go on, the fit may take this many times its budget.
_OVERDRAFT = 3


class Points(NamedTuple):
    """Positions, with the log density and its gradient there."""

    positions: np.ndarray
    values: np.ndarray  # -inf where the probability is zero
    scores: np.ndarray  # NaN where there is no gradient

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.values)

    def take(self, indices: Any) -> "Points":
        """Some of the points."""
        return Points(*(part[indices] for part in self))

    def updated(self, accepted: np.ndarray, new: "Points") -> "Points":
        """The `new` points where they are accepted, and these elsewhere."""
        return Points(
            np.where(accepted[:, None], new.positions, self.positions),
            np.where(accepted, new.values, self.values),
            np.where(accepted[:, None], new.scores, self.scores),
        )

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        """All the points of several sets."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def is_large(dimension: int) -> bool:
    """See `Problem.is_large`, which also needs gradients."""
    return dimension > _MAX_SMALL_DIMENSION


def silently(stage: str, fraction: float) -> None:
    """The report that shows nothing."""


@dataclasses.dataclass
class History:
    """What a problem shares with its folded form."""

    evaluations: int = 0
    highest: tuple[float, Any] = -math.inf, None  # the highest value so far, and its position
    restarts: int = 0  # of the search, each within new bounds
    model_error: Exception | None = None  # what the model itself last raised
    has_lost_a_search: bool = False  # a stage failed that could have found a mode


@dataclasses.dataclass
class Problem:
    """A density to be fitted."""

    evaluate: Evaluate  # any number of points in, log densities and gradients out
    prior_draws: np.ndarray  # in the model's float type, with NaN where the prior gives none
    guess: np.ndarray  # the user's starting point, or NaN
    beta: float
    has_gradient: bool
    cost: float = 1.0  # of one evaluation: see `model/price.py`
    is_costly: bool = False  # it calls the host, so evaluations count and algebra does not
    has_open_loop: bool = False  # a wild point can cost a hundred times the usual
    # Nats of rounding at some points, by the model's own account: see `model/cancellation.py`.
    cancellation: Evaluate | None = None
    sites: tuple[SiteShape, ...] = ()  # if there are none, no structure is looked for
    report: Report = silently
    max_evaluations: float = math.inf  # a stage ends soon after these
    budget: float = math.inf  # the evaluations that it is worth
    search_share: float = 1.0  # of the usual search, that those pay for
    bounds: np.ndarray | None = None  # see `rounding.py`; past them the density counts as zero
    history: History = dataclasses.field(default_factory=History)
    num_modes: int = 0  # found so far, and counted only if it is costly

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return len(self.guess)

    @property
    def evaluations(self) -> int:
        """How many there have been."""
        return self.history.evaluations

    @property
    def is_large(self) -> bool:
        """Whether a few long chains serve better than a population, and many components do."""
        return self.has_gradient and is_large(self.dimension)

    @property
    def is_thrifty(self) -> bool:
        """Whether fresh points, each of which goes on counting, should do the work of walkers."""
        return self.is_costly and not self.has_gradient

    @property
    def is_dear(self) -> bool:
        """Whether the budget is too small for the usual search."""
        return self.search_share < 1

    @property
    def is_overdrawn(self) -> bool:
        """Whether only what the answer depends on is still worth its evaluations."""
        return self.is_spent or self.evaluations >= _OVERDRAFT * self.budget

    @property
    def is_spent(self) -> bool:
        """Whether the evaluations have run out."""
        return self.evaluations >= self.max_evaluations

    @property
    def epsilon(self) -> float:
        """The relative spacing of the model's floats."""
        return float(np.finfo(self.prior_draws.dtype).eps)

    def at(self, positions: np.ndarray) -> Points:
        """The points that the model's floats make of these positions."""
        rounded = positions.astype(self.prior_draws.dtype)
        inside, history = rounded, self.history
        if self.bounds is not None:
            inside = np.clip(rounded, *self.bounds.astype(rounded.dtype))
        try:
            values, scores = self.evaluate(inside)
        except Exception as error:
            history.model_error = error
            raise
        if self.bounds is not None:
            values = np.where((inside == rounded).all(axis=1), values, -np.inf)
        history.evaluations += len(rounded)
        if values.max(initial=-np.inf) > history.highest[0]:
            history.highest = float(values.max()), rounded[values.argmax()].astype(float)
        return Points(rounded.astype(float), values.astype(float), scores.astype(float))
