"""Hamiltonian transitions where jumps do not carry the chain, tuned on the chain's own draws.

A transition takes its coordinates from a *frame*, which is one of three kinds: a component that is
drawn given the point, the heaviest component of a region that is drawn so, or one diagonal metric
that owes nothing to the fit. A frame f that is drawn from q(f | y) needs a test on
q(f | y′) / q(f | y), which suffices because the transition is reversible.

Warm-up tries NUTS in all three, and finds the kind that moves the slowest coordinates furthest for
its gradients. The draws make plain trajectories in that kind, whose length they have learned from
NUTS, and so do not pay for its doubling. Since a frame or a length can fail in a tail that warm-up
never saw, a share of the draws also make a transition of NUTS in the diagonal metric: the floor.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.core import no_u_turn, noise
from numpyro_sfs.core.point import Point
from numpyro_sfs.moves.move import Draw, Move, Scene
from numpyro_sfs.moves.nuts_tuning import COMPONENT, DIAGONAL, TRIALS_END, Tuning
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import Scale

# Steps vary by up to this factor either way, so that no period of the target resonates with them.
_JITTER = 1.25
# This share of the draws' transitions take steps this much shorter, to leave a stiff tail sooner.
_CAUTIOUS_SHARE, _CAUTION = 1 / 16, 3.0


class _Metric(NamedTuple):
    """A component's scale or a diagonal one, as far as a trajectory needs it."""

    scale: Scale
    sds: Array
    is_diagonal: Array

    # With a `cond`, XLA would not compile a trajectory as one loop, which costs more than it saves.
    def color(self, velocity: Array) -> Array:
        return jnp.where(self.is_diagonal, velocity * self.sds, self.scale.color(velocity))

    def whiten_score(self, score: Array) -> Array:
        return jnp.where(self.is_diagonal, score * self.sds, self.scale.whiten_score(score))


def _frame(component: Gaussian, sds: Array, is_diagonal: Array) -> Gaussian:
    metric: Any = _Metric(component.scale, sds, is_diagonal)
    if (warp := component.warp) is not None:
        identity = warp.none(len(sds)).padded(warp.num_drivers)
        warp = jax.tree.map(lambda x, y: jnp.where(is_diagonal, x, y), identity, warp)
    return Gaussian(component.mean, metric, warp)


def transition(
    last: Draw, scene: Scene, tuning: Tuning, kind: Array, is_plain: Any, cautious_share: Any
) -> tuple[Draw, no_u_turn.Transition]:
    """One in a frame of this kind: a plain trajectory of a random length, or else NUTS's."""
    reference = scene.reference
    stream, uniforms = noise.uniforms(last.stream, (5,))
    for_label, for_step, for_caution, for_length, for_test = uniforms
    owners = jnp.where(
        kind == COMPONENT, jnp.arange(reference.size), tuning.leaders[: reference.size]
    )
    owner = owners[last.point.draw_label(for_label)]
    frame = _frame(reference.component(owner), tuning.sds, kind == DIAGONAL)
    step = jnp.exp(tuning.log_steps[kind]) * _JITTER ** (2 * for_step - 1)
    step /= jnp.where(for_caution < cautious_share, _CAUTION, 1)
    max_states = jnp.where(is_plain, 2, tuning.max_evaluations)
    spacing = jnp.where(is_plain, tuning.num_steps(kind, for_length), 1)
    stream, done = no_u_turn.transition(
        stream, scene.density, frame, last.point.position, step, max_states, spacing
    )
    end = last.point.moved_to(done.position, done.log_target, reference)
    members = (owners == owner) | (kind == DIAGONAL)
    odds = end.log_chance_of(members) - last.point.log_chance_of(members)
    point = end.or_else((jnp.log(for_test) < odds) & jnp.isfinite(end.log_target), last.point)
    # The fit's frames may well fail in a tail, which does no harm while the floor holds.
    return last.after(stream, point, done.evaluations, done.diverged & (kind == DIAGONAL)), done


def _region_offset(reference: Reference, leaders: Array, point: Point) -> Array:
    """From the heaviest region to the point's. A metric as wide as that gap would suit neither."""
    own, heaviest = (
        reference.component(leaders[x.argmax()]) for x in (point.log_terms, reference.log_weights)
    )
    return own.recentre(own.mean) - heaviest.recentre(heaviest.mean)


class Nuts(Move):
    """The transitions of one draw. In warm-up they tune."""

    NEEDS_GRADIENT = True

    tuning: Tuning
    is_on: Any = True

    @property
    def is_made(self) -> Any:
        return self.is_on

    def most_evaluations(self) -> Any:
        return self.tuning.most_evaluations()

    def usual_evaluations(self) -> Any:
        return 2 * self.tuning.max_evaluations

    def tuning_evaluations(self, num_warmup: int) -> Any:
        return min(self.tuning.max_tries, num_warmup) * self.tuning.max_evaluations

    def with_room_for(self, num_components: int) -> Self:
        leaders = np.r_[self.tuning.leaders, len(self.tuning.leaders) : num_components]
        return self.replace(tuning=self.tuning._replace(leaders=leaders))

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        tuning, phase, reference = self.tuning, scene.phase, scene.reference
        is_held = scene.density.is_held
        progress = jnp.where(
            phase.iteration < phase.num_warmup, phase.iteration / phase.num_warmup, 1
        )
        stream, (for_share, for_floor, for_rounding) = noise.uniforms(draw.stream, (3,))
        best, (chance, num_moves), tunes = tuning.best(), tuning.work(), progress < 1
        # After the trials, warm-up shares its transitions between the kinds that draws will use.
        has_floor = for_floor < jnp.where(tunes, 1 / 2, chance)
        first_kind = jnp.where(has_floor, DIAGONAL, best)
        first_kind = jnp.where(progress < TRIALS_END, tuning.next_to_try(), first_kind)

        def advance(i: Array, carry: tuple[Draw, Tuning]) -> tuple[Draw, Tuning]:
            # The best kind is that for the bulk. A tail may have a component of its own.
            later_kind = jnp.where((i - has_floor) % 2 == 0, best, COMPONENT)
            (last, known), kind = carry, jnp.where(i == 0, first_kind, later_kind)
            is_plain = ~tunes & ~(has_floor & (i == 0))
            moved, done = transition(last, scene, known, kind, is_plain, ~tunes * _CAUTIOUS_SHARE)
            travel = moved.point.position - last.point.position
            if is_held is not None:
                travel = jnp.where(is_held, 2 * known.sds, travel)  # others move those
            position = moved.point.position - _region_offset(reference, known.leaders, moved.point)
            taught = known.after(kind, done, travel, position, progress)
            return moved, jax.tree.map(lambda a, b: jnp.where(tunes, a, b), taught, known)

        # An iteration of warm-up that makes no jump has not evaluated the reference.
        first = draw.after(stream, draw.point.moved_to(*draw.point[:2], reference), 0)
        in_a_draw = (for_share < tuning.share) * (
            has_floor + (num_moves + for_rounding).astype(int)
        )
        is_wanted = phase.works | (
            tuning.is_wanted(phase.iteration, phase.num_warmup) & phase.has_calls
        )
        count = (is_wanted & phase.is_last_round & self.is_on) * jnp.where(tunes, 1, in_a_draw)
        draw, tuning = lax.fori_loop(0, count, advance, (first, tuning))
        return draw, self.replace(tuning=tuning)
