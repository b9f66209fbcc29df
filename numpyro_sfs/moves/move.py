"""What every move is, what it may read, and what it hands on to the next."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.folded import Folded
from numpyro_sfs.core.point import Point
from numpyro_sfs.core.space import Space
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.structure.symmetry import Symmetry

# The chain starts at a draw of the fit, so of the warm-up iterations only one in this many moves.
_WARMUP_THINNING = 32
# ArviZ has no diagnostics for fewer.
_FEWEST_DRAWS = 4


class Phase(NamedTuple):
    """Where a draw stands in its chain. A tempered draw makes its moves in several rounds."""

    iteration: Any
    num_warmup: Any
    works: Any = True  # not in most iterations of warm-up, nor once the calls have run out
    has_calls: Any = True
    num_rounds: Any = 1
    is_last_round: Any = True
    is_a_jumps_turn: Any = True  # see `Jump.period`

    @property
    def jumps(self) -> Any:
        """Whether the draw offers fresh points."""
        return self.works & self.is_a_jumps_turn

    @property
    def corrects(self) -> Any:
        """Whether a move that is made once in a draw is to be made now."""
        return self.works & self.is_last_round


class Scene(NamedTuple):
    """All that a move may read."""

    unfolded: Density  # of the whole posterior, which only a move between copies needs
    reference: Reference
    phase: Phase
    log_z: Any = 0.0  # a rough estimate
    symmetry: Symmetry = Symmetry()
    copy: Any = None  # that of the point, if there is a symmetry
    origin: Any = None  # the position before the jumps
    space: Space | None = None  # if the position holds whole numbers

    @property
    def density(self) -> Density | Folded:
        """The one to leave invariant. It sees to folding and to bounds."""
        if self.symmetry:
            return Folded(self.unfolded, self.symmetry, self.copy[None])
        return self.unfolded


class Draw(NamedTuple):
    """A draw that is under way."""

    stream: noise.Stream
    point: Point
    evaluations: Array
    diverged: Array
    jump_rate: Array  # the share of its picks at t = 0 that moved
    record: dict[str, Array]  # what the results need of it

    @classmethod
    def starting(cls, stream: noise.Stream, point: Point) -> "Draw":
        """Before its first move."""
        return cls(stream, point, jnp.zeros((), int), jnp.zeros((), bool), jnp.zeros(()), {})

    def after(
        self, stream: noise.Stream, point: Point, evaluations: Any, diverged: Any = False
    ) -> "Draw":
        """Once a move has led to this point, by so many more evaluations."""
        totals = self.evaluations + evaluations, self.diverged | diverged
        return Draw(stream, point, *totals, self.jump_rate, self.record)

    def recording(self, phase: Phase, latest: dict[str, Array], **averaged: Array) -> "Draw":
        """With some figures in its record, and others as their means over the rounds."""
        means = {name: self.record[name] + x / phase.num_rounds for name, x in averaged.items()}
        return self._replace(record=self.record | latest | means)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Move:
    """A step that leaves the target invariant.

    A subclass becomes a frozen dataclass and a pytree. Its fields are its settings: numbers in the
    fit, and arrays in a chain, so that changing them compiles nothing.
    """

    # A chain passes over it if the density has none.
    NEEDS_GRADIENT: ClassVar[bool] = False
    # It moves the folded point. One that does not comes first in a plan.
    FOLDS: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        """The draw after this move, and the move as it is to be made next time."""
        raise NotImplementedError

    def most_evaluations(self) -> Any:
        """Of the density, in the next draw. A cap on the calls reserves so many."""
        raise NotImplementedError

    def usual_evaluations(self) -> Any:
        """Those by which a cap sets the number of draws."""
        return self.most_evaluations()

    def tuning_evaluations(self, num_warmup: int) -> Any:
        """Those that it takes in the iterations of warm-up that are otherwise idle."""
        return 0

    def blank_record(self) -> dict[str, tuple[int, ...]]:
        """The shape of each figure that it records."""
        return {}

    def may_have_leapt(self, components: np.ndarray, has_steps: bool) -> Any:
        """Whether it may have crossed a valley of any depth, between draws in these components.

        Where it may, a change of region does not show that no valley lies between them.
        """
        return False

    @property
    def is_made(self) -> Any:
        """False if it is in its plan only to give the state a shape that was set beforehand."""
        return True

    def with_room_for(self, num_components: int) -> Self:
        """The move for a reference that has been given more components, up to so many."""
        return self

    def replace(self, **settings: Any) -> Self:
        """With other values of some fields."""
        return dataclasses.replace(self, **settings)  # type: ignore[type-var]


class Jump(Move):
    """The move of a plan that offers fresh points, which change mode and give the evidence."""

    num_particles: int = dataclasses.field(metadata={"static": True})
    # It is made in one of so many draws, if other moves do more for their evaluations.
    period: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def num_jumps(self) -> Any:
        """The picks among fresh points in a draw."""
        raise NotImplementedError

    def frames_at(self, position: Array, scene: Scene) -> Reference:
        """The Gaussians that the moves after it take for the reference."""
        return scene.reference

    def works_at(self, iteration: Array, num_warmup: Array) -> Array:
        """Whether an iteration makes a whole draw."""
        return (iteration >= num_warmup) | (iteration % _WARMUP_THINNING == 0)

    def affordable_draws(self, calls: float, each: float, num_warmup: int) -> int:
        """How many can be kept, at so many calls each."""
        return max(int(calls // each - num_warmup // _WARMUP_THINNING - 1), _FEWEST_DRAWS)

    def blank_record(self) -> dict[str, tuple[int, ...]]:
        return {"log_ratio": (), "bridge": ()}

    def recorded(
        self, draw: Draw, phase: Phase, jumps: Array, log_ratio: Array, bridge: Array
    ) -> Draw:
        """With what its picks showed. `results/evidence.py` says what the last two are."""
        rate = draw.jump_rate + jumps / self.num_jumps / phase.num_rounds
        return draw._replace(jump_rate=rate).recording(
            phase, {"log_ratio": log_ratio}, bridge=bridge
        )
