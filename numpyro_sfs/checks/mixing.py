"""Checks that one guided chain moves. They apply to the forecast, and again to the kept draws."""

from numpyro_sfs.checks.doubts import SHAPE, TEMPER, WHOLE_NUMBERS, Doubt, Remedy
from numpyro_sfs.fit.plan import MIN_JUMP_RATE, STICKY_WAIT

# This lag-one autocorrelation leaves about one effective draw in twelve.
_MAX_AUTOCORRELATION = 0.85
# More mass than this at sticky points can shift a mean by a tenth of an sd.
_MAX_STICKY_SHARE = 0.03
# A chain should change mode at least this share as often as independent draws would, if those
# would have done so this often.
_MIN_CHANGE_SHARE, _MIN_DUE_CHANGES = 0.05, 50

_IMPROVE = (
    Remedy(
        "Write the model so that each mode is closer to a Gaussian, for example with "
        "`LocScaleReparam`.",
        SHAPE,
    ),
    Remedy(
        "If a discrete site is the slow one, sum it out by hand, and if a continuous one is, "
        "reparameterise it.",
        WHOLE_NUMBERS,
    ),
    TEMPER,
)
_MORE_CHANGES = Remedy(
    "More draws, as with {}, help only as far as they bring more changes.", "num_samples"
)


def judge_movement(autocorrelation: float, name: str = "") -> list[Doubt]:
    """Whether the chain moves at all, in its slowest coordinate, if that has a name."""
    if autocorrelation <= _MAX_AUTOCORRELATION:
        return []
    worth = 1000 * (1 - autocorrelation) / (1 + autocorrelation)
    message = (
        f"The chain hardly moves{f' in `{name}`' * bool(name)}: successive draws have correlation "
        f"{autocorrelation:.2f}, so 1,000 of them are worth {worth:.0f} at most, and may cover "
        "only part of the posterior."
    )
    return [Doubt("stuck", message, _IMPROVE)]


def judge_changes(changes: int, due: float, draws: int) -> list[Doubt]:
    """Whether it changes mode often enough, beside the changes of independent draws."""
    if due <= _MIN_DUE_CHANGES or changes >= _MIN_CHANGE_SHARE * due:
        return []
    message = (
        f"The chain changed mode {changes} times in {draws:,} draws, so its weights for the modes "
        f"may be off by {min((changes + 1) ** -0.5, 0.5):.2f} or more."
    )
    return [Doubt("few_mode_changes", message, (TEMPER, _MORE_CHANGES))]


def judge_jumps(jump_rate: float, sticky_share: float) -> list[Doubt]:
    """Whether the moves at t = 0 reach all of the mass."""
    found = []
    if not jump_rate >= MIN_JUMP_RATE:
        message = (
            f"Only {jump_rate:.1%} of draws make the move that can change mode, so the weights of "
            "the modes, if there are several, may be off by 0.05 or much more, and the evidence "
            "with them."
        )
        found.append(Doubt("few_jumps", message, _IMPROVE))
    elif sticky_share > _MAX_STICKY_SHARE:
        message = (
            f"About {sticky_share:.0%} of the mass lies where the reference is so thin that the "
            f"chain waits over {STICKY_WAIT:.0f} draws for a jump. A tail or a mode's weight may "
            "be off by that much."
        )
        found.append(Doubt("heavy_tails", message, _IMPROVE))
    return found
