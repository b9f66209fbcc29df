"""Checks that one guided chain moves. They apply to the forecast, and again to the kept draws."""

from numpyro_sfs.checks.findings import Finding
from numpyro_sfs.fit.plan import MIN_JUMP_RATE, STICKY_WAIT

# This lag-one autocorrelation leaves about one effective draw in twelve.
_MAX_AUTOCORRELATION = 0.85
# More mass than this at sticky points can shift a mean by a tenth of an sd.
_MAX_STICKY_SHARE = 0.03

_IMPROVE = (
    "Raise `num_warmup` and `num_particles`, or reparameterise the model so that each mode is "
    "closer to a Gaussian, for example with `LocScaleReparam`. If the model is quick and has "
    "several modes, `tempering=10` needs neither."
)


def judge_movement(autocorrelation: float) -> list[Finding]:
    """Whether the chain moves at all."""
    found = []
    if not autocorrelation <= _MAX_AUTOCORRELATION:
        message = (
            f"The chain hardly moves: successive draws have correlation {autocorrelation:.2f}, so "
            f"they may cover only part of the posterior. {_IMPROVE}"
        )
        found.append(Finding("stuck", message))
    return found


def judge_jumps(jump_rate: float, sticky_share: float) -> list[Finding]:
    """Whether the moves at t = 0 reach all of the mass."""
    found = []
    if not jump_rate >= MIN_JUMP_RATE:
        message = (
            f"Only {jump_rate:.1%} of draws make the move that can change mode, so the weights of "
            f"the modes, if there are several, and the evidence are unreliable. {_IMPROVE}"
        )
        found.append(Finding("few_jumps", message))
    elif sticky_share > _MAX_STICKY_SHARE:
        message = (
            "The reference fits badly: the ratio of target to reference has heavy tails, with "
            f"{sticky_share:.0%} of the mass where the chain waits over {STICKY_WAIT:.0f} draws "
            f"for a jump. Tails, mode weights and the evidence may be off. {_IMPROVE}"
        )
        found.append(Finding("heavy_tails", message))
    return found
