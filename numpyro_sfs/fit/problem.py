"""All that the fit knows of the posterior."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.proposals.reference import max_components
from numpyro_sfs.structure.shapes import SiteShape

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
ShowProgress = Callable[[str, float], None]

# The cost of an evaluation that takes about a microsecond in a batch.
CHEAP = 20_000
# Where the first scouts show a reason to go on, the fit may take this many times its allowance.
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


def silently(stage: str, fraction: float) -> None:
    """Show no progress."""


@dataclasses.dataclass
class Budget:
    """The evaluations of a problem, and of every form that it is given."""

    evaluations: int = 0  # so far
    cap: float = math.inf  # the user's limit: a stage ends soon after it
    allowance: float = math.inf  # what the fit is worth, by the model's price
    exempt: int = 0  # evaluations that the allowance does not count
    has_refused: bool = False  # some work was left out for the sake of the cap

    @property
    def is_spent(self) -> bool:
        """Whether the evaluations have run out."""
        return self.evaluations >= self.cap

    @property
    def is_overdrawn(self) -> bool:
        """Whether only what the answer depends on is still worth its evaluations."""
        return self.is_spent or self.evaluations - self.exempt >= _OVERDRAFT * self.allowance

    def grants(self, evaluations: float) -> bool:
        """Whether the cap has room for this many more. A refusal is remembered, to be warned of."""
        has_room = self.evaluations + evaluations <= self.cap
        self.has_refused |= not has_room
        return has_room


@dataclasses.dataclass
class History:
    """What has happened to a problem, in any of its forms."""

    highest: tuple[float, Any] = -math.inf, None  # the highest value so far, and its position
    restarts: int = 0  # of the search, each within new bounds or under a ceiling
    # A higher value is only rounding, and counts as zero density: see `rounding.py`.
    ceiling: float = math.inf
    appeal: Callable[[np.ndarray, np.ndarray], None] | None = None  # lets points raise it
    model_error: Exception | None = None  # what the model itself last raised
    has_lost_a_search: bool = False  # a stage failed that could have found a mode

    @property
    def has_noise(self) -> bool:
        """Whether the search has met noise that no bound keeps out."""
        return self.appeal is not None

    def calling(self, model: Callable[..., Any], *arguments: Any) -> Any:
        """Its result. What it raises is no failure of a stage, and so must reach the user."""
        try:
            return model(*arguments)
        except Exception as error:
            self.model_error = error
            raise


@dataclasses.dataclass
class Problem:
    """A density to be fitted."""

    evaluate: Evaluate  # any number of points in, log densities and gradients out
    prior_draws: np.ndarray  # in the model's float type, with NaN where the prior gives none
    guess: np.ndarray  # the user's starting point, or NaN
    beta: float
    has_gradient: bool
    cost: float = 1.0  # of one evaluation: see `jaxprs/price.py`
    is_costly: bool = False  # it calls the host, so evaluations count and algebra does not
    has_open_loop: bool = False  # a wild point can cost a hundred times the usual
    # Nats of rounding at some points, by the model's own account: see `jaxprs/cancellation.py`.
    cancellation: Evaluate | None = None
    sites: tuple[SiteShape, ...] = ()  # if there are none, no structure is looked for
    show_progress: ShowProgress = silently
    budget: Budget = dataclasses.field(default_factory=Budget)
    bounds: np.ndarray | None = None  # see `rounding.py`; past them the density counts as zero
    # The coordinates along which the density jumps, as at a change point, if there are any. Their
    # gradients say nothing and count as zero, and trajectories hold them still.
    is_stepped: np.ndarray | None = None
    offered: np.ndarray | None = None  # an earlier run's draws, as rows
    max_memory_mb: float = 0.0  # for more components than the usual, if the modes need them
    extra_room: int = 0  # so many of those
    history: History = dataclasses.field(default_factory=History)
    num_modes: int = 0  # found so far, for the display of progress

    @property
    def dimension(self) -> int:
        """The length of a point."""
        return len(self.guess)

    @property
    def evaluations(self) -> int:
        """How many there have been."""
        return self.budget.evaluations

    @property
    def room(self) -> int:
        """The components that its reference may have."""
        return max_components(self.dimension) + self.extra_room

    @property
    def has_differences(self) -> bool:
        """Whether its gradient is made of those, and so takes an evaluation for each coordinate."""
        return False

    @property
    def is_smooth(self) -> np.ndarray | bool:
        """Along each coordinate."""
        return True if self.is_stepped is None else ~self.is_stepped

    @property
    def is_whole(self) -> np.ndarray:
        """Whether each coordinate is a whole number."""
        return np.zeros(self.dimension, bool)

    def allowed(self, positions: np.ndarray) -> np.ndarray:
        """The nearest points that are in the ranges of their sites, which real ones always are."""
        return positions

    def relaxed(self, rng: np.random.Generator, positions: np.ndarray) -> np.ndarray:
        """See `core/relaxed.py`."""
        return positions

    @property
    def epsilon(self) -> float:
        """The relative spacing of the model's floats."""
        return float(np.finfo(self.prior_draws.dtype).eps)

    def offered_points(self) -> Points:
        """Those of an earlier run's draws that are possible here."""
        assert self.offered is not None
        points = self.at(self.offered[np.isfinite(self.offered).all(axis=1)].astype(float))
        return points.take(np.isfinite(points.values))

    def derived(self, evaluate: Evaluate, coordinates: Any = slice(None)) -> "Problem":
        """A density on some of the coordinates that calls this one, which counts and bounds it."""
        stepped = None if self.is_stepped is None else self.is_stepped[coordinates]
        draws, guess = self.prior_draws[:, coordinates], self.guess[coordinates]
        return Problem(evaluate, draws, guess, self.beta, self.has_gradient, is_stepped=stepped)

    def at(self, positions: np.ndarray) -> Points:
        """The points that the model's floats make of these positions."""
        rounded = positions.astype(self.prior_draws.dtype)
        inside, history = rounded, self.history
        if self.bounds is not None:
            inside = np.clip(rounded, *self.bounds.astype(rounded.dtype))
        values, scores = history.calling(self.evaluate, inside)
        if self.bounds is not None:
            values = np.where((inside == rounded).all(axis=1), values, -np.inf)
        if history.appeal is not None:
            history.appeal(rounded, values)
        values = np.where(values > history.ceiling, -np.inf, values)
        if self.is_stepped is not None:
            scores = np.where(self.is_stepped, 0, scores)
        self.budget.evaluations += len(rounded)
        if values.max(initial=-np.inf) > history.highest[0]:
            history.highest = float(values.max()), rounded[values.argmax()].astype(float)
        return Points(rounded.astype(float), values.astype(float), scores.astype(float))
