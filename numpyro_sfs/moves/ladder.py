"""Non-reversible parallel tempering (Syed et al., JRSS B 2022), for modes that no mixture holds.

Replicas stand on the rungs of a ladder of densities base^(1 - t) μ^t. The hottest is drawn anew
from the base at every step, and the coldest is the chain itself. Neighbours swap, in turn with the
one above and the one below. Nothing here rests on the fit, so it can mend what the fit has missed.

A replica's *lineage* is the fresh draw that it descends from. Draws of different lineages owe
nothing to each other's start, so their number says whether the ladder has done its work.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.leapfrog import finite_part, leapfrog
from numpyro_sfs.core.point import Point
from numpyro_sfs.core.relaxed import Relaxation, Relaxed
from numpyro_sfs.core.space import Space
from numpyro_sfs.moves.move import Draw, Move, Scene

# A sweep has one trajectory of so many leapfrog steps, and so many moves that need no gradient.
NUM_LEAPS, NUM_MOVES = 8, 16
# Tuning a ladder takes as long as this share of one chain's warm-up iterations would.
TUNING_SHARE = 0.5
# This share of the moves copy a few coordinates, up to this many, from the archive. The others add
# the difference of two of its points (ter Braak and Vrugt, 2008).
_COPYING_SHARE, _MAX_COPIED = 0.75, 3
# Those are one at random, and some of its this many partners: mostly the closest.
NUM_PARTNERS = 4
# A copy is blurred by between these times its point's width.
_BLURS = 0.5, 3.0
# A difference is scaled by between these factors, capped at one: a whole one leads between modes.
_SHRINKINGS = 0.02, 2.0
# Leapfrog steps are between these times the tuned size, since one rung holds unlike modes.
_STEP_FACTORS = 0.3, 2.0
# The base's two scales match the prior between these quantiles and their mirror images. One alone
# would miss a slab beside a spike.
_QUANTILES = np.array([0.25, 0.025])


class Logistics(NamedTuple):
    """The base. Each coordinate is an even mixture of two, for the prior's core and its tails."""

    mean: Any
    scales: Any  # (2, coordinate), the narrower first

    @classmethod
    def of(cls, prior_draws: np.ndarray) -> "Logistics":
        """Through the quantiles of some draws."""
        low, high = (np.quantile(prior_draws, x, axis=0) for x in (_QUANTILES, 1 - _QUANTILES))
        scales = (high - low) / (2 * np.log(1 / _QUANTILES - 1))[:, None]
        return cls(
            np.median(prior_draws, axis=0), np.sort(np.where(scales > 0, scales, 1.0), axis=0)
        )

    def _terms(self, positions: Array) -> tuple[Array, Array, Array]:
        """The distance in the wider scale, both densities but for its decay, and their slopes."""
        narrow, wide = jnp.abs(positions - self.mean) / self.scales[:, None]
        relative, decay = jnp.exp(wide - narrow), jnp.exp(-wide)
        decays, scales = jnp.stack([relative * decay, decay]), self.scales[:, None]
        terms = jnp.stack([relative, jnp.ones_like(wide)]) / (2 * scales * (1 + decays) ** 2)
        return wide, terms, (1 - decays) / (1 + decays) / scales

    def values(self, positions: Array) -> Array:
        """The log density."""
        distances, terms, _ = self._terms(positions)
        return (jnp.log(terms[0] + terms[1]) - distances).sum(axis=-1)

    def scores(self, positions: Array) -> Array:
        """Its gradient."""
        _, (narrow, wide), slopes = self._terms(positions)
        slope = (narrow * slopes[0] + wide * slopes[1]) / (narrow + wide)
        return jnp.sign(self.mean - positions) * slope

    def draw(self, uniforms: Any) -> Any:
        """From two rows of numbers."""
        xp, (for_scale, shares) = uniforms.__array_namespace__(), uniforms
        return self.mean + xp.where(for_scale < 0.5, *self.scales) * xp.log(shares / (1 - shares))


def on_a_ladder(density: Density, space: Space | None) -> Density | Relaxed:
    """The target as the replicas see it. Their positions hold no whole numbers."""
    return density if space is None else Relaxed(density, Relaxation(space.ranges))


class Ladder(Move):
    """The replicas, and what warm-up has tuned. The rungs are on the first axis, hottest first.

    As a move it makes one sweep, with the chain on the coldest rung.
    """

    FOLDS = False

    positions: Any
    lineages: Any  # each is a random number
    inverse_temperatures: Any
    archive: Any  # (coordinate, rung, point): where each rung was in warm-up
    widths: Any  # for each entry of the archive, how far its neighbours are
    partners: Any  # for each coordinate, the few that depend on it most
    step_sizes: Any  # for each coordinate
    log_ratios: Any  # roughly, of the masses of neighbouring rungs
    base_mean: Any
    base_scales: Any
    num_sweeps: Any  # in a draw, each of which begins a round of all the moves

    @property
    def base(self) -> Logistics:
        """The hottest rung's density."""
        return Logistics(self.base_mean, self.base_scales)

    def most_evaluations(self) -> Any:
        return evaluations_per_sweep(len(self.lineages), has_gradient=True)

    def may_have_leapt(self, components: np.ndarray, has_steps: bool) -> Any:
        return True

    def blank_record(self) -> dict[str, tuple[int, ...]]:
        return {"lineage": (), "rungs": (2, len(self.log_ratios))}

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        works, stream, position = scene.phase.works, draw.stream, draw.point.position
        density = on_a_ladder(scene.unfolded, scene.space)
        if isinstance(density, Relaxed):
            stream, uniforms = noise.uniforms(stream, position.shape)
            position = density.relaxation.within_their_cells(position, uniforms)
        ladder = self.replace(positions=self.positions.at[-1].set(position))
        stream, replicas, sums = sweep(stream, density, ladder, 1 * works)
        position, value = replicas.positions[-1], replicas.log_targets[-1]
        if isinstance(density, Relaxed):
            position, log_slopes = density.relaxation.restored(position)
            value -= log_slopes
        each = evaluations_per_sweep(len(self.lineages), density.differentiable)
        draw = draw.after(
            stream, Point(position, value, None).or_else(works, draw.point), works * each
        )
        draw = draw.recording(scene.phase, {"lineage": replicas.lineages[-1]}, rungs=sums.bridge)
        return draw, self.replace(positions=replicas.positions, lineages=replicas.lineages)


class Replicas(NamedTuple):
    """One on each rung."""

    positions: Array
    log_targets: Array
    log_bases: Array
    lineages: Array


class Sums(NamedTuple):
    """Over some sweeps, for each rung or each pair of neighbours."""

    bridge: Array  # two rows, whose ratio corrects `log_ratios` (Meng and Wong, 1996)
    rejections: Array  # of swaps
    acceptances: Array  # of trajectories
    slopes: Array  # the sizes of the gradient


def _accepted(
    ladder: Ladder, old: Replicas, positions: Array, values: Array, log_odds: Array, uniforms: Array
) -> tuple[Replicas, Array]:
    """The Metropolis test on each rung but the hottest, which takes what it is offered."""
    t, bases = ladder.inverse_temperatures, ladder.base.values(positions)
    gain = t * (values - old.log_targets) + (1 - t) * (bases - old.log_bases) + log_odds
    moved = (jnp.log(uniforms) < gain) | (np.arange(len(t)) == 0)
    return Replicas(
        jnp.where(moved[:, None], positions, old.positions),
        jnp.where(moved, values, old.log_targets),
        jnp.where(moved, bases, old.log_bases),
        old.lineages,
    ), moved


def _copied(ladder: Ladder, positions: Array, shared: Array, own: Array) -> tuple[Array, Array]:
    """A draw of a few coordinates from a kernel density of the archive, and its log odds."""
    d, rungs, size = ladder.archive.shape
    first, ranks = (shared[0] * d).astype(int), shared[1:_MAX_COPIED] ** 2 * NUM_PARTNERS
    axes = jnp.append(first, ladder.partners[first, ranks.astype(int)].astype(int))
    is_repeat = jnp.tril(axes[:, None] == axes, -1).any(axis=1)
    is_used = ((np.arange(_MAX_COPIED) < _MAX_COPIED * shared[-1]) & ~is_repeat)[:, None]
    points, old = ladder.archive[axes], positions.T[axes]
    widths = ladder.widths[axes] * noise.to_log_uniform(_BLURS, own[:, :1])
    source = slice(None), np.arange(rungs), (own[:, 1] * size).astype(int)
    # Cauchy's kernel needs no exponential, and always leaves a way back.
    new = points[source] + widths[source] * jnp.tan(math.pi * (own[:, 2:].T - 0.5))
    # In units of one of them, so that their product fits in a float.
    relative = widths / widths[..., :1]

    def log_density(values: Array) -> Array:
        squares = ((values[..., None] - points) / widths) ** 2
        inverses = jnp.where(is_used[..., None], relative * (1 + squares), 1)
        return jnp.log((1 / inverses.prod(axis=0)).sum(axis=-1))

    chosen = is_used & (axes[:, None] == np.arange(d))
    proposed = jnp.where(chosen.any(axis=0), (new[..., None] * chosen[:, None]).sum(0), positions)
    return proposed, log_density(old) - log_density(new)


def _shifted(ladder: Ladder, positions: Array, shared: Array, own: Array) -> tuple[Array, Array]:
    """A symmetric step, in one coordinate or all or any number between."""
    d, rungs, size = ladder.archive.shape
    is_moved = (shared[:d] < d ** -shared[-1]) | (shared[:d] == shared[:d].min())
    first, second = (ladder.archive[:, np.arange(rungs), (x * size).astype(int)] for x in own.T[:2])
    factors = jnp.minimum(noise.to_log_uniform(_SHRINKINGS, own[:, 2:3]), 1)
    return positions + factors * is_moved * (first - second).T, jnp.zeros(rungs, positions.dtype)


def _swapped(
    ladder: Ladder, old: Replicas, parity: Array, uniforms: Array
) -> tuple[Replicas, Array]:
    """Also returns the terms of the bridge and the chances of rejection, as three rows."""
    gaps, excess = jnp.diff(ladder.inverse_temperatures), old.log_targets - old.log_bases
    below, above = gaps * excess[:-1] - ladder.log_ratios, gaps * excess[1:] - ladder.log_ratios
    chances = jnp.exp(jnp.minimum(below - above, 0))
    swaps = (uniforms[1:] < chances) & (np.arange(len(gaps)) % 2 == parity)
    order = np.arange(len(excess)) + jnp.pad(swaps, (0, 1)) * 1 - jnp.pad(swaps, (1, 0))
    # No ladder could lower the share of the base that the target rules out.
    rejections = jnp.where(jnp.isfinite(below + above), 1 - chances, 0)
    terms = jnp.stack([jax.nn.sigmoid(below), jax.nn.sigmoid(-above), rejections])
    return jax.tree.map(lambda x: x[order], old), terms


def _trajectory(
    density: Density | Relaxed, ladder: Ladder, old: Replicas, uniforms: Array
) -> tuple[Replicas, Array, Array]:
    """HMC on every rung. Also returns who moved, and the sizes of the gradients at the start."""
    t, first = ladder.inverse_temperatures[:, None], noise.to_normal(uniforms[:, 2:])
    steps = ladder.step_sizes * noise.to_log_uniform(_STEP_FACTORS, uniforms[:, :1])

    def force_at(i: Array, positions: Array, seen: tuple) -> tuple[Array, tuple]:
        values, scores = density.values_and_scores(positions)
        forces = finite_part(t * scores + (1 - t) * ladder.base.scores(positions))
        return forces, (values, jnp.where(i == 0, jnp.abs(forces), seen[1]))

    start = old.positions, first, (old.log_targets, first)
    positions, momenta, (values, slopes) = leapfrog(force_at, start, steps, NUM_LEAPS - 1)
    log_odds = (first**2 - momenta**2).sum(axis=1) / 2
    return *_accepted(ladder, old, positions, values, log_odds, uniforms[:, 1]), slopes


def sweep(
    stream: noise.Stream, density: Density | Relaxed, ladder: Ladder, num_sweeps: Any
) -> tuple[noise.Stream, Replicas, Sums]:
    """Move and swap the ladder's replicas. They are first evaluated anew, as data may change."""
    rungs, d = ladder.positions.shape
    # For each move: the kind, the coordinates, the hottest rung's draw, and each rung's own.
    widths = np.cumsum(
        [1, max(d, _MAX_COPIED) + 1, 2 * d, 1, rungs, rungs, rungs * (2 + _MAX_COPIED)]
    )

    def once(number: Array, last: tuple) -> tuple:
        stream, uniforms = noise.uniforms(last[0], (NUM_MOVES * widths[-1] + rungs * (d + 2),))
        for_moves, for_trajectory = jnp.split(uniforms, [NUM_MOVES * widths[-1]])

        def move(i: Array, carried: tuple[Replicas, Array]) -> tuple[Replicas, Array]:
            (old, terms), own = carried, for_moves.reshape(NUM_MOVES, -1)[i]
            kind, shared, fresh, lineage, for_test, for_swap, each = jnp.split(own, widths[:-1])
            given = old.positions, shared, each.reshape(rungs, -1)
            proposals = (jax.tree_util.Partial(x, ladder) for x in (_copied, _shifted))
            positions, log_odds = lax.cond(kind[0] < _COPYING_SHARE, *proposals, *given)
            is_first = (number == 0) & (i == 0)
            positions = (
                jnp.where(is_first, old.positions, positions)
                .at[0]
                .set(ladder.base.draw(fresh.reshape(2, d)))
            )
            values = density.values(positions)
            old = old._replace(
                log_targets=jnp.where(is_first, values, old.log_targets),
                lineages=old.lineages.at[0].set(lineage[0]),
            )
            moved, _ = _accepted(ladder, old, positions, values, log_odds, for_test)
            swapped, more = _swapped(ladder, moved, i % 2, for_swap)
            return swapped, terms + more

        none = jnp.zeros((3, rungs - 1))
        replicas, terms = lax.fori_loop(0, NUM_MOVES, move, (last[1], none))
        moved, slopes = jnp.zeros(rungs), jnp.zeros((rungs, d))
        if density.differentiable:
            each = for_trajectory.reshape(rungs, -1)
            replicas, moved, slopes = _trajectory(density, ladder, replicas, each)
        sums = Sums(terms[:2] / NUM_MOVES, terms[2] / NUM_MOVES, moved, slopes)
        return stream, replicas, jax.tree.map(jnp.add, last[2], sums)

    zeros, positions = jnp.zeros(rungs), ladder.positions
    first = Replicas(positions, zeros, ladder.base.values(positions), ladder.lineages)
    nothing = Sums(jnp.zeros((2, rungs - 1)), zeros[1:], zeros, jnp.zeros((rungs, d)))
    return lax.fori_loop(0, num_sweeps, once, (stream, first, nothing))


def evaluations_per_sweep(rungs: int, has_gradient: bool) -> int:
    """With or without the gradient."""
    return rungs * (NUM_MOVES + has_gradient * NUM_LEAPS)


def effective_lineages(lineages: Any) -> Any:
    """How many equally common lineages would repeat as often as these do."""
    xp = lineages.__array_namespace__()
    ordered = xp.sort(lineages.ravel())
    repeats = xp.searchsorted(ordered, ordered, side="right") - xp.searchsorted(ordered, ordered)
    return len(ordered) / repeats.mean()
