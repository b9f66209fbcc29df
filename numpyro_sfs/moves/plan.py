"""A plan: the moves that a draw makes in turn, and what they share."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.space import Space
from numpyro_sfs.moves.diffuse import Diffuse, num_copy_picks
from numpyro_sfs.moves.move import Jump, Move, Phase, Scene
from numpyro_sfs.moves.pick_blocks import PickBlocks
from numpyro_sfs.proposals.product import Product
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.structure.symmetry import Symmetry

_Kind = TypeVar("_Kind", bound=Move)


class Plan(NamedTuple):
    """All that a chain needs to make draws. That of the Euler scheme has no moves."""

    reference: Reference
    moves: tuple[Move, ...] = ()  # of which one is a `Jump`
    log_z: Any = 0.0  # a rough estimate, which centres the bridge estimate of the evidence
    num_warmup: Any = 0
    symmetry: Symmetry = Symmetry()  # if any, the reference is for folded points
    bounds: Any = None  # see `Density` for these two
    ceiling: Any = None
    is_stepped: Any = None  # the coordinates along which the density jumps

    def find(self, kind: type[_Kind]) -> _Kind | None:
        """Its move of this kind."""
        return next((move for move in self.moves if isinstance(move, kind)), None)

    @property
    def jump(self) -> Jump:
        """The move that offers fresh points."""
        (found,) = (move for move in self.moves if isinstance(move, Jump))
        return found

    @property
    def product(self) -> Product | None:
        """What the jumps use in place of the reference, if anything."""
        return blocks.product if (blocks := self.find(PickBlocks)) else None

    def centres(self) -> np.ndarray:
        """Where each component lies in the whole posterior."""
        return self.symmetry.canonical(self.reference.centres())

    def may_have_leapt(self, components: np.ndarray) -> np.ndarray:
        """See `Move`. There is one answer for each draw after the first."""
        leaps = (x.may_have_leapt(components, self.is_stepped is not None) for x in self.moves)
        return sum(leaps, np.zeros(len(components) - 1)) > 0

    def adding(self, *moves: Move) -> "Plan":
        """With more moves."""
        return self._replace(moves=(*self.moves, *moves))

    def without(self, *kinds: type[Move]) -> "Plan":
        """With no move of these kinds."""
        return self._replace(moves=tuple(x for x in self.moves if not isinstance(x, kinds)))

    def changing(self, kind: type[Move], **settings: Any) -> "Plan":
        """With other settings for its move of this kind."""
        moves = (x.replace(**settings) if isinstance(x, kind) else x for x in self.moves)
        return self._replace(moves=tuple(moves))

    def folded_by(self, symmetry: Symmetry) -> "Plan":
        """For a reference that was fitted to one copy."""
        picks = num_copy_picks(symmetry)
        return self.changing(Diffuse, num_copy_picks=picks)._replace(symmetry=symmetry)

    def limiting(self, density: Density) -> Density:
        """The density as the moves see it."""
        return dataclasses.replace(
            density, bounds=self.bounds, ceiling=self.ceiling, is_held=self.is_stepped
        )

    def scene(
        self, density: Density, space: Space | None, iteration: Any, has_calls: Any = True
    ) -> Scene:
        """That of one iteration, before its point is known."""
        works = self.jump.works_at(iteration, self.num_warmup) & has_calls
        phase = Phase(iteration, self.num_warmup, works, has_calls)
        if self.jump.period is not None:
            phase = phase._replace(is_a_jumps_turn=iteration % self.jump.period == 0)
        given = self.reference, phase, self.log_z, self.symmetry
        density = self.limiting(density)
        if space is not None:
            density = dataclasses.replace(density, is_held=jnp.asarray(space.is_whole))
        return Scene(density, *given, space=space)

    def affordable_draws(self, calls: float) -> int:
        """How many kept draws take this many calls, warm-up included."""
        each = sum(move.usual_evaluations() for move in self.moves)
        calls -= sum(move.tuning_evaluations(self.num_warmup) for move in self.moves)
        return self.jump.affordable_draws(calls, each, self.num_warmup)

    def on_the_host(self) -> "Plan":
        """As the fit had it: in NumPy's float64, and with no unused components or moves."""

        def widened(array: Any) -> np.ndarray:
            return np.asarray(array, float if np.asarray(array).dtype.kind == "f" else None)

        plan = jax.tree.map(widened, self)
        used = np.flatnonzero(np.isfinite(plan.reference.log_weights))
        moves = tuple(move for move in plan.moves if move.is_made)
        return plan._replace(reference=plan.reference.subset(used), moves=moves)
