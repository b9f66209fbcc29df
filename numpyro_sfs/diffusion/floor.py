"""NUTS as the corrector, where jumps do not carry the chain, tuned on the chain's own draws.

A transition takes its coordinates from a *frame*, which is one of three kinds: a component that is
drawn given the point, the heaviest component of a region that is drawn so, or one diagonal metric
that owes nothing to the fit. A frame f that is drawn from q(f | y) needs a test on
q(f | y′) / q(f | y), which suffices because the transition is reversible. Warm-up tries all three,
and finds the kind that moves the slowest coordinates furthest for its gradients. Since a frame can
fail in a tail that warm-up never saw, the draws use the diagonal one as well: that is the floor.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.diffusion import noise, nuts
from numpyro_sfs.diffusion.corrector import Corrected, frame_log_prob, holding
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.folded import Folded
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import Scale

# The kinds of frame.
_COMPONENT, _REGION, _DIAGONAL = range(3)
# The chain starts at a draw of the fit, with its scales, so it can tune in a fifth of NUTS's time.
# If its slow coordinates have a longer autocorrelation time than this, it takes all of that time.
_TUNED_DRAWS, _HARD_TIME = 200, 3.0
# Shares of warm-up: the kinds are compared between the first two, and the metric is fixed at the
# last, which leaves time to fit the step size to it.
_TRIALS_START, _TRIALS_END, _METRIC_END = 0.15, 0.65, 0.85
# NumPyro aims at 0.8, and by averaging its steps ends with about this.
_ACCEPTANCE = 0.9
# The log of the step size moves by the error in acceptance times gain / (tries + 2)^decay. That
# shrinks it a hundredfold in five tries, and leaves a noise of a tenth after a hundred.
_GAIN, _DECAY = 3.0, 0.6
# A step that is too long is cheap to learn from, and one that is too short is not.
_MIN_FIRST_STEP, _FIRST_DIAGONAL_STEP = 0.1, 0.2
# Steps vary by up to this factor either way, so that no period of the target resonates with them.
_JITTER = 1.25
# This share of the draws' transitions take steps this much shorter, to leave a stiff tail sooner.
_CAUTIOUS_SHARE, _CAUTION = 1 / 8, 3.0
# A frame fits if its trajectories are at most this many times the fourth root of the dimension:
# twice a Gaussian's. Where the diagonal's are then this many times dearer, few draws include one.
_FITTING_STEPS, _FAR_DEARER = 8.0, 4.0
# The variances count those of the fit as this many draws.
_INERTIA = 10
# The first share x of the draws has x to this power of the weight, so a poor start is forgotten.
_FORGETTING = 4
# What a transition costs beside its gradients, in gradients.
_OVERHEAD = 4.0
# A draw has transitions until the slow coordinates have this autocorrelation time, within this
# many. It may spend this many times one diagonal transition, which is what NUTS spends, or else
# what the model's price makes negligible.
_GOOD_TIME, _MAX_MOVES, _SPENDING = 0.75, 12, 1.5
# The power of the mean over coordinates: high enough for one slow one to count among hundreds, and
# low enough for the noise of the others not to.
_EMPHASIS = 4


class Tuning(NamedTuple):
    """What a chain has learned. Arrays with a first axis of three have a row for each kind."""

    leaders: Any  # for each component, the heaviest of its region
    means: Any  # of the chain's draws
    sds: Any
    log_steps: Any
    tries: Any
    costs: Any  # the mean evaluations of a transition
    distances: Any  # the root mean square move of each coordinate
    trials: Any  # the transitions behind those two means
    free_evaluations: Any  # in a draw: so many take less time than compiling does
    max_evaluations: Any = 2**30  # in a draw, under a cap on the calls
    max_tries: Any = 2**30  # in warm-up, likewise
    share: Any = 1.0  # of the draws that make transitions: not all, if jumps do part of the work

    @classmethod
    def first(
        cls, leaders: np.ndarray, means: np.ndarray, sds: np.ndarray, step_size: float, free: float
    ) -> "Tuning":
        """What the fit suggests."""
        log_steps = np.log([max(step_size, _MIN_FIRST_STEP)] * 2 + [_FIRST_DIAGONAL_STEP])
        zeros, distances = np.zeros(3), np.zeros((3, len(sds)))
        return cls(leaders, means, sds, log_steps, zeros, zeros, distances, zeros, free)

    def is_wanted(self, iteration: Array, num_warmup: Array) -> Array:
        """Whether this iteration of warm-up is worth making."""
        is_hard = self._is_hard() & (self.trials.sum() >= _INERTIA)
        if_easy = -(-num_warmup // _TUNED_DRAWS)
        stride = jnp.where(is_hard, jnp.minimum(jnp.round(1 / self.share), if_easy), if_easy)
        if_capped = -(-num_warmup // jnp.maximum(self.max_tries, 1))
        return iteration % jnp.maximum(jnp.maximum(stride.astype(int), if_capped), 1) == 0

    def _is_hard(self) -> Array:
        best = self.best()
        is_long = self.costs[best] > _FITTING_STEPS * len(self.sds) ** 0.25
        return is_long | (self.times()[best] > _HARD_TIME)

    def times(self) -> Array:
        """For each kind, roughly the autocorrelation time of the slow coordinates."""
        # One more than that time, for a chain whose correlations fall geometrically.
        each = 4 * jnp.fmin(self.sds / self.distances, 1e3) ** 2
        return (
            jnp.where(self.trials > 0, (each**_EMPHASIS).mean(axis=1) ** (1 / _EMPHASIS), 1e9) - 1
        )

    def best(self) -> Array:
        """The kind that gives the most effective draws for its gradients."""
        return jnp.argmin(jnp.maximum(self.times(), 1) * (self.costs + _OVERHEAD))

    def work(self) -> tuple[Array, Array]:
        """A draw's chance of a diagonal transition, and the mean number of the best kind beside."""
        best, costs = self.best(), self.costs + _OVERHEAD
        usual = jnp.where(self._is_hard(), 1, _FAR_DEARER * costs[best] / costs[_DIAGONAL])
        chance = jnp.minimum(usual, 1) ** 2
        allowed = jnp.maximum(_SPENDING * costs[_DIAGONAL], self.free_evaluations)
        affordable = (jnp.minimum(allowed, self.max_evaluations) - costs[_DIAGONAL]) / costs[best]
        moves = jnp.minimum(self.times()[best] / _GOOD_TIME, affordable)
        moves = jnp.clip(moves, (best != _DIAGONAL) * 1, _MAX_MOVES)
        return chance, jnp.where(self.trials[best] > 0, moves, 1)

    def most_evaluations(self) -> Array:
        """The most that a draw's transitions can take, if every step is tried again."""
        states = jnp.minimum(self.max_evaluations, 2**nuts.MAX_DEPTH)
        return (1 + jnp.ceil(self.work()[1]).astype(int)) * states * nuts.MAX_EVALUATIONS_PER_STEP

    @property
    def step_size(self) -> Array:
        """That of the best kind."""
        return jnp.exp(self.log_steps[self.best()])

    def next_to_try(self) -> Array:
        """An expensive kind gets fewer tries. A region of one component is no kind of its own."""
        are_alone = (self.leaders == jnp.arange(len(self.leaders))).all()
        is_repeat = are_alone & (np.arange(3) == _REGION)
        return jnp.argmin(jnp.where(is_repeat, jnp.inf, self.tries * jnp.sqrt(self.costs + 1)))

    def after(
        self, kind: Array, done: nuts.Transition, travel: Array, position: Array, progress: Array
    ) -> "Tuning":
        """What one transition teaches, at this share of warm-up."""
        is_own, gain = np.arange(3) == kind, _GAIN * (self.tries + 2) ** -_DECAY
        rate = (progress < _METRIC_END) / (self.tries.sum() / _FORGETTING + _INERTIA)
        offsets = position - self.means
        counts = is_own & (progress >= _TRIALS_START) & (progress < _TRIALS_END)
        trials = self.trials + counts
        # Until the trials begin, the means are only of the latest transition.
        share = jnp.where(trials > 0, counts / jnp.maximum(trials, 1), is_own)
        return self._replace(
            means=self.means + rate * offsets,
            sds=jnp.sqrt(1 - rate) * jnp.hypot(self.sds, jnp.sqrt(rate) * offsets),
            log_steps=self.log_steps + is_own * gain * (done.acceptance - _ACCEPTANCE),
            tries=self.tries + is_own,
            costs=self.costs + share * (done.evaluations - self.costs),
            distances=jnp.hypot(
                jnp.sqrt(1 - share)[:, None] * self.distances,
                jnp.sqrt(share)[:, None] * travel,
            ),
            trials=trials,
        )


class _Metric(NamedTuple):
    """A component's scale or a diagonal one, as far as a trajectory needs it."""

    scale: Scale
    sds: Array
    is_diagonal: Array

    def color(self, velocity: Array) -> Array:
        return lax.cond(self.is_diagonal, lambda x: x * self.sds, self.scale.color, velocity)

    def whiten_score(self, score: Array) -> Array:
        return lax.cond(self.is_diagonal, lambda x: x * self.sds, self.scale.whiten_score, score)


def _frame(component: Gaussian, sds: Array, is_diagonal: Array) -> Gaussian:
    metric: Any = _Metric(component.scale, sds, is_diagonal)
    return Gaussian(
        component.mean, metric, jax.tree.map(lambda x: x * ~is_diagonal, component.warp)
    )


def move(
    last: Corrected,
    density: Density | Folded,
    reference: Reference,
    tuning: Tuning,
    kind: Array,
    cautious_share: Any,
    is_stepped: Array | None = None,
) -> tuple[Corrected, nuts.Transition]:
    """One transition in a frame of this kind."""
    stream, (for_label, for_step, for_caution, for_test) = noise.uniforms(last.stream, (4,))
    owners = jnp.where(kind == _COMPONENT, jnp.arange(reference.size), tuning.leaders)
    owner = owners[last.point.draw_label(for_label)]
    frame = _frame(reference.component(owner), tuning.sds, kind == _DIAGONAL)
    frame = holding(frame, is_stepped)
    step = jnp.exp(tuning.log_steps[kind]) * _JITTER ** (2 * for_step - 1)
    step /= jnp.where(for_caution < cautious_share, _CAUTION, 1)
    stream, done = nuts.transition(
        stream, density, frame, last.point.position, step, tuning.max_evaluations, is_stepped
    )
    log_terms = reference.log_terms(done.position[None])[:, 0]
    end = Point(done.position, done.log_target, log_terms, last.point.copy)
    members = (owners == owner) | (kind == _DIAGONAL)
    odds = frame_log_prob(end, members) - frame_log_prob(last.point, members)
    point = end.or_else((jnp.log(for_test) < odds) & jnp.isfinite(end.log_target), last.point)
    # A component may well fail in a tail, and that does no harm while the chain moves on.
    matters = (kind == _DIAGONAL) | (point.position == last.point.position).all()
    diverged = last.diverged | (done.diverged & matters)
    return Corrected(stream, point, diverged, last.evaluations + done.evaluations), done


def _region_offset(reference: Reference, leaders: Array, point: Point) -> Array:
    """From the heaviest region to the point's. A metric as wide as that gap would suit neither."""
    own, heaviest = (
        reference.component(leaders[x.argmax()]) for x in (point.log_terms, reference.log_weights)
    )
    return own.recentre(own.mean) - heaviest.recentre(heaviest.mean)


def correct(
    stream: noise.Stream,
    density: Density | Folded,
    reference: Reference,
    start: Point,
    tuning: Tuning,
    works: Array,
    progress: Array,
    is_stepped: Array | None = None,
) -> tuple[Corrected, Tuning]:
    """The transitions of one draw, if it `works`. They tune while `progress` is below one."""
    stream, (for_share, for_floor, for_rounding) = noise.uniforms(stream, (3,))
    best, (chance, num_moves), tunes = tuning.best(), tuning.work(), progress < 1
    # After the trials, warm-up shares its transitions between the two kinds that draws will use.
    has_floor = for_floor < jnp.where(tunes, chance / 2, chance)
    first_kind = jnp.where(has_floor, _DIAGONAL, best)
    first_kind = jnp.where(progress < _TRIALS_END, tuning.next_to_try(), first_kind)

    def advance(i: Array, carry: tuple[Corrected, Tuning]) -> tuple[Corrected, Tuning]:
        (last, known), kind = carry, jnp.where(i == 0, first_kind, best)
        caution = ~tunes * _CAUTIOUS_SHARE
        moved, done = move(last, density, reference, known, kind, caution, is_stepped)
        travel = moved.point.position - last.point.position
        if is_stepped is not None:
            travel = jnp.where(is_stepped, 2 * known.sds, travel)  # others move those
        position = moved.point.position - _region_offset(reference, known.leaders, moved.point)
        taught = known.after(kind, done, travel, position, progress)
        return moved, jax.tree.map(lambda a, b: jnp.where(tunes, a, b), taught, known)

    # An iteration of warm-up that makes no jump has not evaluated the reference.
    start = start._replace(log_terms=reference.log_terms(start.position[None])[:, 0])
    first = Corrected(stream, start, jnp.zeros((), bool), jnp.zeros((), int))
    in_a_draw = (for_share < tuning.share) * (has_floor + (num_moves + for_rounding).astype(int))
    count = works * jnp.where(tunes, 1, in_a_draw)
    return lax.fori_loop(0, count, advance, (first, tuning))
