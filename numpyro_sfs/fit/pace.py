"""Decide when refining has stopped paying."""

from numpyro_sfs.fit.problem import CHEAP, Problem
from numpyro_sfs.fit.trial import Trial
from numpyro_sfs.mixture.scales import MAX_DENSE_DIMENSION

# A curved mode gains a few components in each generation, and a funnel's neck a nat or so.
_MAX_GENERATIONS, _MAX_LARGE_GENERATIONS = 20, 6
# Without gradients, a fit that lacks a tail looks good until its points have crept into it.
_MIN_BLIND_GENERATIONS = 3
# In many dimensions the first generations try warps, each on the tail that the last one found.
WARPING_GENERATIONS = 3
# With more outliers than this, splitting gives few jumps, and pens trajectories into components.
_HOPELESS_SHARE = 0.3
# A draw takes about this many evaluations for each unit of inefficiency, up to the plan's limit.
_EVALUATIONS_PER_INEFFICIENCY, _MAX_USEFUL_INEFFICIENCY = 8, 16
# An evaluation in the fit costs about this many in a draw: it has a gradient, and NumPy's algebra.
_OVERHEAD = 3
# A gain of this many nats is about the noise of one generation.
NOISE_IN_GAIN = 0.05
# A tail gets this many generations to show progress, and must stay covered for as many.
_TAIL_PATIENCE = 3
# A generation's algebra grows with components × dimension. When the sum of that passes this much
# for each draw, it has taken as long as the dearest draws of a cheap model would.
_ALGEBRA_PER_DRAW = 0.7
# Past that, refining goes on only while this share of the points are outliers.
_ALARMING_SHARE = 0.15


class Pace:
    """Follows the generations of one refinement."""

    def __init__(self, problem: Problem, num_draws: int) -> None:
        self._problem, self._num_draws, self._spent = problem, num_draws, problem.evaluations
        self._limit = _MAX_LARGE_GENERATIONS if problem.is_large else _MAX_GENERATIONS
        self._had_outliers: list[bool] = []
        self._idle = self._algebra = 0

    @property
    def generations(self) -> int:
        """How many there have been."""
        return len(self._had_outliers)

    @property
    def fraction(self) -> float:
        """The share of the most that there can be."""
        return self.generations / self._limit

    @property
    def has_tails(self) -> bool:
        """Whether the last generations, the more the longer it took, still lacked some mass."""
        return any(self._had_outliers[-min(max(sum(self._had_outliers), 1), _TAIL_PATIENCE) :])

    @property
    def chased_a_tail(self) -> bool:
        """Whether a tail receded for so long that its end is likely still uncovered."""
        return sum(self._had_outliers) > 2 * _TAIL_PATIENCE

    def _paid(self, trial: Trial, gain: float) -> bool:
        """Whether the last generation saves more evaluations in the draws than it cost."""
        cost, self._spent = self._problem.evaluations - self._spent, self._problem.evaluations
        each = _EVALUATIONS_PER_INEFFICIENCY * min(trial.inefficiency, _MAX_USEFUL_INEFFICIENCY)
        # A tail is followed for the sake of the answer, and not of the cost.
        advanced = self.has_tails and gain > NOISE_IN_GAIN
        return advanced or self._num_draws * each * gain > _OVERHEAD * cost

    def goes_on(self, trial: Trial, gain: float, is_one_region: bool) -> bool:
        """Whether to add a generation, after one that gained this many nats."""
        problem = self._problem
        self._had_outliers.append(trial.has_outliers)
        self._algebra += trial.mixture.means.size
        # The first generation splits nothing, so its gain says little.
        self._idle = 0 if self._paid(trial, gain) or self.generations == 1 else self._idle + 1
        if self.generations < _MIN_BLIND_GENERATIONS and not (
            problem.has_gradient or problem.is_thrifty
        ):
            return True
        if self.generations == self._limit or (trial.is_good and not self.has_tails):
            return False
        if problem.is_large:
            # Tails are left to the corrector, and so is one mode that no mixture will give jumps.
            hopeless = (
                trial.outlier_share > _HOPELESS_SHARE or problem.dimension > MAX_DENSE_DIMENSION
            )
            warping = self.generations < WARPING_GENERATIONS and self.has_tails
            return warping or not (self._idle or (hopeless and is_one_region))
        affordable = _ALGEBRA_PER_DRAW * self._num_draws * max(problem.cost / CHEAP / 10, 1)
        if self._algebra > affordable and trial.outlier_share < _ALARMING_SHARE:
            return False
        return self._idle < (_TAIL_PATIENCE if self.has_tails else 1)
