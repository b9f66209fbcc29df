"""One draw of a guided chain: the moves of its plan, in turn."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.device import points_in_a_draw
from numpyro_sfs.core.point import Point
from numpyro_sfs.moves.ladder import Ladder
from numpyro_sfs.moves.move import Draw, Jump, Move, Scene
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.structure.symmetry import Symmetry

Moves = tuple[Move, ...]


def _fold(stream: noise.Stream, symmetry: Symmetry, point: Point) -> tuple[noise.Stream, Point]:
    stream, uniforms = noise.uniforms(stream, (1, symmetry.size))
    folded, copies = symmetry.fold(point.position[None], uniforms)
    log_target = point.log_target + symmetry.log_factor(folded, copies)[0]
    return stream, Point(folded[0], log_target, point.log_terms, copies[0].astype(int))


def _unfold(symmetry: Symmetry, point: Point) -> Point:
    folded, copies = point.position[None], point.copy[None]
    log_target = point.log_target - symmetry.log_factor(folded, copies)[0]
    return Point(symmetry.unfold(folded, copies)[0], log_target, point.log_terms)


def _in_turn(moves: Moves, draw: Draw, scene: Scene) -> tuple[Draw, Moves]:
    changed = []
    for move in moves:
        if scene.unfolded.differentiable or not move.NEEDS_GRADIENT:
            draw, move = move(draw, scene._replace(copy=draw.point.copy))
        if isinstance(move, Jump):
            scene = scene._replace(reference=move.frames_at(draw.point.position, scene))
        changed.append(move)
    return draw, tuple(changed)


def _round(moves: Moves, draw: Draw, scene: Scene) -> tuple[Draw, Moves]:
    count, density, symmetry = sum(not x.FOLDS for x in moves), scene.unfolded, scene.symmetry
    draw, first = _in_turn(moves[:count], draw, scene._replace(symmetry=Symmetry()))
    batched = dataclasses.replace(density, batch_size=points_in_a_draw(density))
    scene = scene._replace(unfolded=batched)
    stream, point = draw.stream, draw.point._replace(log_terms=jnp.zeros(scene.reference.size))
    if symmetry:
        stream, point = _fold(stream, symmetry, point)
    scene = scene._replace(origin=point.position)
    draw, rest = _in_turn(moves[count:], draw.after(stream, point, 0), scene)
    point = _unfold(symmetry, draw.point) if symmetry else draw.point
    return draw._replace(point=Point(*point[:2], None)), first + rest


def record_shapes(plan: Plan) -> dict[str, tuple[int, ...]]:
    """Those of all that its draws record."""
    return {name: shape for move in plan.moves for name, shape in move.blank_record().items()}


def make_draw(
    plan: Plan, scene: Scene, stream: noise.Stream, position: Array, log_target: Array
) -> tuple[Draw, Plan]:
    """The draw that follows a position, and the plan for the next."""
    record = {name: jnp.zeros(shape) for name, shape in record_shapes(plan).items()}
    draw = Draw.starting(stream, Point(position, log_target, None))._replace(record=record)
    if (ladder := plan.find(Ladder)) is None:
        draw, moves = _round(plan.moves, draw, scene)
        return draw, plan._replace(moves=moves)
    # The ladder finds and weighs what the reference lacks, and the jumps renew what it has.
    count = jnp.where(scene.phase.works, ladder.num_sweeps, 1)

    def once(i: Array, last: tuple[Draw, Moves]) -> tuple[Draw, Moves]:
        phase = scene.phase._replace(num_rounds=count, is_last_round=i == count - 1)
        return _round(last[1], last[0], scene._replace(phase=phase))

    draw, moves = lax.fori_loop(0, count, once, (draw, plan.moves))
    return draw, plan._replace(moves=moves)
