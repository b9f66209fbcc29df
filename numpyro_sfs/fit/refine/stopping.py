"""What the generations of one refinement have gained and cost, for the rule that stops it."""

from numpyro_sfs.fit.problem import CHEAP, Problem
from numpyro_sfs.fit.refine.held_out import HeldOutCheck

# A draw takes about this many evaluations for each unit of inefficiency, up to the plan's limit.
_EVALUATIONS_PER_INEFFICIENCY, _MAX_USEFUL_INEFFICIENCY = 8, 16
# An evaluation in the fit costs about this many in a draw: it has a gradient, and NumPy's algebra.
_OVERHEAD = 3
# A gain of this many nats is about the noise of one generation.
_NOISE_IN_GAIN = 0.05
# A tail gets this many generations to show progress, and must stay covered for as many.
TAIL_PATIENCE = 3
# A generation's algebra grows with components × dimension. When the sum of that passes this much
# for each draw, it has taken as long as the dearest draws of a cheap model would.
_ALGEBRA_PER_DRAW = 0.7
# Past that, refining goes on only while this share of the points are outliers.
_ALARMING_SHARE = 0.15


class StoppingRule:
    """Follows the generations of one refinement."""

    def __init__(self, problem: Problem, num_draws: int) -> None:
        self._problem, self._num_draws, self._spent = problem, num_draws, problem.evaluations
        self._had_outliers: list[bool] = []
        self._algebra = 0
        self.num_idle = 0  # generations in a row that did not pay

    @property
    def num_generations(self) -> int:
        """How many there have been."""
        return len(self._had_outliers)

    @property
    def has_tails(self) -> bool:
        """Whether the last generations, the more the longer it took, still lacked some mass."""
        return any(self._had_outliers[-min(max(sum(self._had_outliers), 1), TAIL_PATIENCE) :])

    @property
    def leaves_tails(self) -> bool:
        """The same, or a tail receded for so long that its end is likely still uncovered."""
        return self.has_tails or sum(self._had_outliers) > 2 * TAIL_PATIENCE

    def record(self, check: HeldOutCheck, gain: float) -> None:
        """A generation pays if its gain, in nats, saves the draws more evaluations than it cost."""
        self._had_outliers.append(check.has_outliers)
        self._algebra += check.mixture.means.size
        cost, self._spent = self._problem.evaluations - self._spent, self._problem.evaluations
        each = _EVALUATIONS_PER_INEFFICIENCY * min(check.inefficiency, _MAX_USEFUL_INEFFICIENCY)
        saves = self._num_draws * each * gain > _OVERHEAD * cost
        # A tail is followed for the sake of the answer, and not of the cost.
        advances = self.has_tails and gain > _NOISE_IN_GAIN
        # The first generation splits nothing, so its gain says little.
        self.num_idle = 0 if saves or advances or self.num_generations == 1 else self.num_idle + 1

    def still_pays(self, check: HeldOutCheck) -> bool:
        """Whether another generation is likely to."""
        affordable = _ALGEBRA_PER_DRAW * self._num_draws * max(self._problem.cost / CHEAP / 10, 1)
        if self._algebra > affordable and check.outlier_share < _ALARMING_SHARE:
            return False
        return self.num_idle < (TAIL_PATIENCE if self.has_tails else 1)
