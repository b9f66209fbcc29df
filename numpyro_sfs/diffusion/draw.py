"""One draw of a guided chain, in each of the three forms that warm-up can plan.

A state stores its plan as a dictionary of arrays, and `draw_of` turns that into one of these.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.diffusion import floor, noise
from numpyro_sfs.diffusion.blockwise import pick_blocks
from numpyro_sfs.diffusion.carried import Carry, carry
from numpyro_sfs.diffusion.corrector import MAX_LENGTHENING, Corrected, correct
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.folded import Folded
from numpyro_sfs.diffusion.guided import Path, Schedule, diffuse, num_picks
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.diffusion.prefetched import Prefetched, pick_prefetched, prefetch
from numpyro_sfs.mixture.product import Product
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.structure.symmetry import Symmetry

# The name under which a plan stores its prefetched points.
PREFETCHED = "stock"
# The chain starts at a draw of the fit, so of the warm-up iterations only one in this many moves.
_WARMUP_THINNING = 32
# ArviZ has no diagnostics for fewer.
_FEWEST_DRAWS = 4


class Drawn(NamedTuple):
    """A draw, and what a state records of it."""

    stream: noise.Stream
    point: Point
    has_worked: Array  # not so in an idle iteration of warm-up
    jump_rate: Array  # the share of its picks at t = 0 that moved
    diverged: Array
    evaluations: Array
    record: dict[str, Array]  # for the evidence, and of a ladder
    changes: dict[str, Any]  # to the plan


def is_working(iteration: Array, num_warmup: Array) -> Array:
    """Whether an iteration makes a whole draw."""
    return (iteration >= num_warmup) | (iteration % _WARMUP_THINNING == 0)


def _fold(stream: noise.Stream, symmetry: Symmetry, point: Point) -> tuple[noise.Stream, Point]:
    stream, uniforms = noise.uniforms(stream, (1, symmetry.size))
    folded, copies = symmetry.fold(point.position[None], uniforms)
    log_target = point.log_target + symmetry.log_factor(folded, copies)[0]
    return stream, Point(folded[0], log_target, point.log_terms, copies[0].astype(int))


def _unfold(symmetry: Symmetry, point: Point) -> Point:
    folded, copies = point.position[None], point.copy[None]
    log_target = point.log_target - symmetry.log_factor(folded, copies)[0]
    return Point(symmetry.unfold(folded, copies)[0], log_target, point.log_terms)


class Draw:
    """Sweeps through the diffusion against a mixture, and then the corrector, if there is one."""

    def __init__(self, plan: dict[str, Any], num_particles: int | None) -> None:
        self._plan, self._num_particles = plan, num_particles or len(plan["particles"])
        self._schedule = Schedule(*(plan[name] for name in Schedule._fields))
        self._reference = Reference.from_dict(plan["reference"])
        self._symmetry = Symmetry.from_dict(plan.get("symmetry", {}))
        self._tuning = floor.Tuning(**plan["tuning"]) if "tuning" in plan else None
        self._carry = Carry(**plan["carry"]) if "carry" in plan else None

    @property
    def num_jumps(self) -> Any:
        """The picks at t = 0 in a draw."""
        return self._schedule.num_sweeps * self._schedule.num_picks

    @property
    def changing(self) -> tuple[str, ...]:
        """The parts of the plan that its corrector changes."""
        return () if self._tuning is None else ("tuning", "step_size")

    def _pick_evaluations(self, schedule: Schedule) -> Any:
        return num_picks(schedule, self._symmetry) * (self._num_particles + 1)

    def _jump_evaluations(self) -> Any:
        carried = 2 * self._carry.num_tries * (self._carry.num_steps + 1) if self._carry else 0
        return self._pick_evaluations(self._schedule) + carried

    def most_evaluations(self) -> Array:
        """The most that the next draw of a model in JAX can take."""
        local = self._schedule.num_moves * self._schedule.num_gradients * MAX_LENGTHENING
        if self._tuning is not None:
            local = self._tuning.most_evaluations()
        return self._jump_evaluations() + local

    def affordable_draws(self, calls: float) -> int:
        """How many draws take this many calls, warm-up included."""
        jumps, num_warmup = self._jump_evaluations(), self._plan["num_warmup"]
        each = jumps + 2 * self._schedule.num_moves * self._schedule.num_gradients
        if self._tuning is not None:
            states, tries = self._tuning.max_evaluations, self._tuning.max_tries
            each, calls = jumps + 2 * states, calls - min(tries, num_warmup) * (jumps + states)
        return max(int(calls // each - num_warmup // _WARMUP_THINNING - 1), _FEWEST_DRAWS)

    def _sweeps(
        self, stream: noise.Stream, density: Density, start: Point, schedule: Schedule, offer: Array
    ) -> Path:
        given = start, schedule, self._num_particles, offer, self._symmetry
        return diffuse(stream, density, self._reference, *given)

    def _corrected(
        self, path: Path, density: Density, schedule: Schedule, iteration: Array
    ) -> tuple[Corrected, dict[str, Any]]:
        """The corrector's moves, and what they change in the plan."""
        symmetry, num_warmup = self._symmetry, self._plan["num_warmup"]
        local = Folded(density, symmetry, path.point.copy[None]) if symmetry else density
        is_stepped = self._plan.get("is_stepped")
        if density.differentiable and self._tuning is not None:
            progress = jnp.where(iteration < num_warmup, iteration / num_warmup, 1)
            given = self._tuning, schedule.num_moves > 0, progress, is_stepped
            moved, tuning = floor.correct(path.stream, local, self._reference, path.point, *given)
            if self._carry is not None:
                is_wanted = (schedule.num_sweeps > 0) & (schedule.num_moves > 0)
                tries = self._carry._replace(num_tries=self._carry.num_tries * is_wanted)
                moved = carry(moved, local, self._reference, tries, is_stepped)
            return moved, {"tuning": tuning._asdict(), "step_size": tuning.step_size}
        # `False` is a zero whose type says so, and spares us compiling the corrector.
        if density.differentiable and schedule.num_gradients.dtype != bool:
            start = path.stream, local, self._reference, path.point
            return correct(*start, schedule, is_stepped), {}
        return Corrected(path.stream, path.point, jnp.zeros((), bool), jnp.zeros((), int)), {}

    def __call__(
        self,
        stream: noise.Stream,
        density: Density,
        position: Array,
        log_target: Array,
        iteration: Array,
        may_work: Array | bool,
        may_correct: Array | bool = True,
    ) -> Drawn:
        """The draw that follows a position."""
        planned, symmetry, num_warmup = self._schedule, self._symmetry, self._plan["num_warmup"]
        density = density.limited_by(self._plan)
        if density.is_bulky and not density.is_costly:
            # `MCMC` compiles with XLA's defaults, which can be five times slower on a small batch.
            density = dataclasses.replace(density, batch_size=1)
        works = corrects = is_working(iteration, num_warmup) & may_work
        if self._tuning is not None:
            corrects |= self._tuning.is_wanted(iteration, num_warmup) & may_work
        schedule = planned._replace(
            num_sweeps=works * planned.num_sweeps,
            num_moves=(corrects & may_correct) * planned.num_moves,
        )
        # Ratios are kept relative to the total that a draw's fresh points are expected to offer.
        log_offer = self._plan["log_z"] + jnp.log(planned.num_fresh(self._num_particles))

        before = Point(position, log_target, jnp.zeros(self._reference.size))
        if symmetry:
            stream, before = _fold(stream, symmetry, before)
        path = self._sweeps(stream, density, before, schedule, log_offer)
        moved, changes = self._corrected(path, density, schedule, iteration)
        stays = (moved.point.position == before.position).all()
        return Drawn(
            moved.stream,
            _unfold(symmetry, moved.point) if symmetry else moved.point,
            works,
            path.jumps / self.num_jumps,
            moved.diverged & (stays | (self._tuning is not None)),
            self._pick_evaluations(schedule) + moved.evaluations,
            {"log_ratio": moved.point.log_ratio - log_offer, "bridge": path.bridge},
            changes,
        )


class BlockwiseDraw(Draw):
    """Its sweeps renew blocks of coordinates, from a product."""

    def _sweeps(
        self, stream: noise.Stream, density: Density, start: Point, schedule: Schedule, offer: Array
    ) -> Path:
        product = Product(**self._plan["product"])
        return pick_blocks(stream, density, product, start, schedule, self._num_particles, offer)


class PrefetchedDraw(Draw):
    """For a costly model. Each new set of points comes with a sweep, and warm-up is idle."""

    @property
    def num_jumps(self) -> Any:
        """The offers in a draw."""
        return self._plan[PREFETCHED]["log_targets"].shape[1]

    def affordable_draws(self, calls: float) -> int:
        """They come in whole sets."""
        draws, offers = self._plan[PREFETCHED]["log_targets"].shape
        each_sweep = self._schedule.picks_per_sweep * (self._num_particles + 1)
        each_set = draws * offers + max(draws * self._schedule.num_sweeps, 1) * each_sweep
        return draws * max(int(calls // each_set), 1)

    def __call__(
        self,
        stream: noise.Stream,
        density: Density,
        position: Array,
        log_target: Array,
        iteration: Array,
        may_work: Array | bool,
        may_correct: Array | bool = True,
    ) -> Drawn:
        """A costly model's cap is held call by call, so `may_work` is always true."""
        reference, ahead = self._reference, Prefetched(**self._plan[PREFETCHED])
        works = iteration >= self._plan["num_warmup"]
        renews = (works & ahead.is_stale(stream)).astype(int)
        # Unlike `cond`, a loop of zero or one turns is skipped under `vmap` too.
        stream, ahead = lax.fori_loop(
            0, renews, lambda _, x: prefetch(x[0], density, reference, x[1]), (stream, ahead)
        )
        num_sweeps = jnp.maximum(works * self._schedule.num_sweeps, renews)
        schedule = self._schedule._replace(num_sweeps=num_sweeps)
        log_offer = self._plan["log_z"] + jnp.log(self.num_jumps)
        before = Point(position, log_target, jnp.zeros(reference.size))
        swept = self._sweeps(stream, density, before, schedule, log_offer)
        path = pick_prefetched(swept.stream, reference, swept.point, ahead, log_offer)
        point = path.point.or_else(works, before)
        ahead = ahead._replace(next_draw=ahead.next_draw + works, owner=path.stream)
        return Drawn(
            path.stream,
            point,
            works,
            works * path.jumps / self.num_jumps,
            jnp.zeros((), bool),
            works * self.num_jumps + self._pick_evaluations(schedule),
            {"log_ratio": point.log_ratio - log_offer, "bridge": path.bridge},
            {PREFETCHED: ahead._asdict()},
        )


def fitted_reference(plan: dict[str, Any]) -> tuple[Reference, Symmetry]:
    """One chain's reference without its unused components, and what it was folded by."""
    stored = {name: plan.get(name, {}) for name in ("reference", "symmetry")}
    arrays = jax.tree.map(np.asarray, stored)
    arrays = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, arrays)
    padded = Reference.from_dict(arrays["reference"])
    used = np.flatnonzero(np.isfinite(padded.log_weights))
    return padded.subset(used), Symmetry.from_dict(arrays["symmetry"])


def draw_of(plan: dict[str, Any], num_particles: int | None = None) -> Draw:
    """The draw that one chain's plan describes. The user may have fixed the particles."""
    kind = PrefetchedDraw if PREFETCHED in plan else BlockwiseDraw if "product" in plan else Draw
    return kind(plan, num_particles)
