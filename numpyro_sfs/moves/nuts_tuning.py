"""What a chain learns of NUTS in warm-up: step sizes, lengths, a metric, and the best frame."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.core import no_u_turn

# The kinds of frame.
COMPONENT, REGION, DIAGONAL = range(3)
# The chain starts at a draw of the fit, with its scales, so it can tune in a fifth of NUTS's time.
# If its slow coordinates have a longer autocorrelation time than this, it takes half of that time.
_TUNED_DRAWS, _HARD_DRAWS, _HARD_TIME = 200, 500, 3.0
# Shares of warm-up: all the kinds are tried between the first two, and the metric is fixed at the
# last, which leaves time to fit the step size to it.
_TRIALS_START, TRIALS_END, _METRIC_END = 0.15, 0.65, 0.85
# NumPyro aims at 0.8, and by averaging its steps ends with about this.
_ACCEPTANCE = 0.9
# The log of the step size moves by the error in acceptance times gain / (tries + 2)^decay. That
# shrinks it a hundredfold in five tries, and leaves a noise of a tenth after a hundred.
_GAIN, _DECAY = 3.0, 0.6
# A step that is too long is cheap to learn from, and one that is too short is not.
_MIN_FIRST_STEP, _FIRST_DIAGONAL_STEP = 0.1, 0.2
# A frame fits if its trajectories are at most this many times the fourth root of the dimension:
# twice a Gaussian's.
_FITTING_STEPS = 8.0
# A draw may spend this many times what one of NUTS's does, since warm-up spends far less.
_SPENDING = 1.25
# The floor has this share of a draw's gradients; and the second where the best frame does not fit.
_FLOOR_SHARE, _HARD_FLOOR_SHARE = 0.2, 0.4
# A plain trajectory has this share of NUTS's steps, which is about how far NUTS's draws go. That
# varies by up to the second share either way, so that no period of the target resonates with it.
_LENGTH, _LENGTH_JITTER = 0.5, 0.6
# The variances count those of the fit as this many draws.
_INERTIA = 10
# The first share x of the draws has x to this power of the weight, so a poor start is forgotten.
_FORGETTING = 4
# What a transition costs beside its gradients, in gradients.
_OVERHEAD = 3.0
# A few trials can hardly show one slow coordinate among hundreds, which the fit's frames often
# mend. So the diagonal is taken only if it seems this many times better.
_DIAGONAL_HANDICAP = 1.75
# Trajectories that need more than `_HARD_TIME` only diffuse, and are slower still in a tail that
# the trials have not seen.
_DIFFUSING_HANDICAP = 4.0
# A draw has trajectories until the slow coordinates have this autocorrelation time. One leaves
# squares correlated however far it goes, so it has at least two if it can afford them.
_GOOD_TIME, _MIN_MOVES, _MAX_MOVES = 0.6, 2, 16
# A slow tail seldom shows in warm-up, so a draw spends this share of its free evaluations in any
# case, and all of them if the best frame does not fit or even one coordinate is slow in it.
_SPARE_SHARE = 0.6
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
    costs: Any  # the recent mean evaluations of a transition of NUTS, apart from retries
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
        if_easy, if_hard = (-(-num_warmup // count) for count in (_TUNED_DRAWS, _HARD_DRAWS))
        stride = jnp.where(is_hard, jnp.minimum(jnp.round(if_hard / self.share), if_easy), if_easy)
        if_capped = -(-num_warmup // jnp.maximum(self.max_tries, 1))
        return iteration % jnp.maximum(jnp.maximum(stride.astype(int), if_capped), 1) == 0

    def _is_hard(self) -> Array:
        best = self.best()
        is_long = self.costs[best] > _FITTING_STEPS * len(self.sds) ** 0.25
        return is_long | (self.times()[best] > _HARD_TIME)

    def _spans(self) -> Array:
        """One more than each coordinate's autocorrelation time, if correlations fall steadily."""
        return 4 * jnp.fmin(self.sds / self.distances, 1e3) ** 2

    def times(self) -> Array:
        """For each kind, roughly the autocorrelation time of the slow coordinates."""
        slow = (self._spans() ** _EMPHASIS).mean(axis=1) ** (1 / _EMPHASIS)
        return jnp.where(self.trials > 0, slow, 1e9) - 1

    def best(self) -> Array:
        """The kind that gives the most effective draws for its gradients."""
        times, handicaps = self.times(), np.where(np.arange(3) == DIAGONAL, _DIAGONAL_HANDICAP, 1)
        times = jnp.where(times > _HARD_TIME, _DIFFUSING_HANDICAP * times, jnp.maximum(times, 1))
        return jnp.argmin(times * (self.costs + _OVERHEAD) * handicaps)

    def num_steps(self, kind: Array, uniform: Array) -> Array:
        """Those of a plain trajectory."""
        steps = _LENGTH * self.costs[kind] * (1 + _LENGTH_JITTER * (2 * uniform - 1))
        most = jnp.minimum(self.max_evaluations, 2**no_u_turn.MAX_DEPTH) - 1
        return jnp.clip(jnp.round(steps).astype(int), 1, most)

    def work(self) -> tuple[Array, Array]:
        """A draw's chance of the floor, and the mean number of plain trajectories beside it.

        Its budget follows from a diagonal transition, which is what NUTS spends, or else from what
        the model's price makes negligible.
        """
        best, by_nuts = self.best(), self.costs[DIAGONAL] + _OVERHEAD
        each = _LENGTH * self.costs[best] + _OVERHEAD
        budget = jnp.maximum(_SPENDING * by_nuts, self.free_evaluations)
        budget = jnp.minimum(budget, self.max_evaluations)
        share = jnp.where(is_hard := self._is_hard(), _HARD_FLOOR_SHARE, _FLOOR_SHARE)
        wanted = jnp.clip(self.times()[best] / _GOOD_TIME, _MIN_MOVES, _MAX_MOVES)
        lags = is_hard | (self._spans()[best].max() - 1 > _HARD_TIME)
        spare = jnp.where(lags, 1, _SPARE_SHARE) * (1 - share) * self.free_evaluations / each
        moves = jnp.clip((1 - share) * budget / each, 1, jnp.clip(spare, wanted, _MAX_MOVES))
        chance = jnp.minimum(share / (1 - share) * moves * each / by_nuts, 1)
        # With no trials, as after a very short warm-up, there is no length to go by.
        is_tried = self.trials[best] > 0
        return jnp.where(is_tried, chance, 1), moves * is_tried

    def most_evaluations(self) -> Array:
        """The most that a draw's transitions can take, if every step is tried again."""
        states = jnp.minimum(self.max_evaluations, 2**no_u_turn.MAX_DEPTH)
        return (
            (1 + jnp.ceil(self.work()[1]).astype(int)) * states * no_u_turn.MAX_EVALUATIONS_PER_STEP
        )

    @property
    def step_size(self) -> Array:
        """That of the best kind."""
        return jnp.exp(self.log_steps[self.best()])

    def next_to_try(self) -> Array:
        """An expensive kind gets fewer tries. A region of one component is no kind of its own."""
        are_alone = (self.leaders == jnp.arange(len(self.leaders))).all()
        is_repeat = are_alone & (np.arange(3) == REGION)
        return jnp.argmin(jnp.where(is_repeat, jnp.inf, self.tries * jnp.sqrt(self.costs + 1)))

    def after(
        self,
        kind: Array,
        done: no_u_turn.Transition,
        travel: Array,
        position: Array,
        progress: Array,
    ) -> "Tuning":
        """What one transition teaches, at this share of warm-up."""
        is_own, gain = np.arange(3) == kind, _GAIN * (self.tries + 2) ** -_DECAY
        rate = (progress < _METRIC_END) / (self.tries.sum() / _FORGETTING + _INERTIA)
        offsets = position - self.means
        counts = is_own & (progress >= _TRIALS_START)
        trials = self.trials + counts
        # Until the trials begin, the means are only of the latest transition.
        share = is_own / jnp.maximum(trials, 1)
        # Trajectories shorten as the metric settles. But a stay in a neck must not decide the kind.
        recent_share = is_own / (1 + jnp.maximum(trials - 1, 0) / _FORGETTING)
        return self._replace(
            means=self.means + rate * offsets,
            sds=jnp.sqrt(1 - rate) * jnp.hypot(self.sds, jnp.sqrt(rate) * offsets),
            log_steps=self.log_steps + is_own * gain * (done.acceptance - _ACCEPTANCE),
            tries=self.tries + is_own,
            costs=self.costs + recent_share * (done.num_steps + 1 - self.costs),
            distances=jnp.hypot(
                jnp.sqrt(1 - share)[:, None] * self.distances,
                jnp.sqrt(share)[:, None] * travel,
            ),
            trials=trials,
        )
