"""The names of the recipes, and of what they leave out, as a run stores and reports them."""

import enum


class Regime(enum.IntEnum):
    """Stored states hold these numbers, so they never change."""

    UNKNOWN = 0  # an earlier release made the fit, or no search was asked for
    STANDARD = 1
    LARGE = 2
    GRADIENT_FREE = 3
    COSTLY = 4
    WHOLE_NUMBERS = 5


class LeftOut(enum.IntFlag):
    """Stored states hold these bits, so they never change."""

    STRUCTURE = 1
    SPIKES = 2
    ROUNDING = 4
    OWN_SCOUTS = 8
    FULL_SIZE = 16
    SHARED_FIT = 32
    REAL_MODES = 64


_REGIMES = {
    Regime.STANDARD: "standard (multistart L-BFGS and tempered SMC)",
    Regime.LARGE: "large (multistart L-BFGS and HMC chains)",
    Regime.GRADIENT_FREE: "gradient-free (L-BFGS on finite differences, or tempered SMC)",
    Regime.COSTLY: "costly (L-BFGS on finite differences, or adaptive importance sampling)",
    Regime.WHOLE_NUMBERS: "whole numbers (walkers from the prior)",
}
_LEFT_OUT = {
    LeftOut.STRUCTURE: "symmetries and independent choices",
    LeftOut.SPIKES: "spikes on known modes",
    LeftOut.ROUNDING: "the test of rounding",
    LeftOut.OWN_SCOUTS: "a chain's own scout, unless it had a starting point",
    LeftOut.FULL_SIZE: "some of the usual starts, to save evaluations",
    LeftOut.REAL_MODES: "a search of the real coordinates for modes",
    LeftOut.SHARED_FIT: "a fit that the chains share, and with it carried jumps, the moves across "
    "steps, straightened modes, room for more, points that are evaluated ahead, and tempering that "
    "was not asked for",
}


def describe(regime: int, left_out: int) -> str:
    """Which recipe ran and what it left out, in words. Empty if that is not known."""
    if regime not in _REGIMES:
        return ""
    omissions = "; ".join(words for flag, words in _LEFT_OUT.items() if flag & left_out)
    return f"Search: {_REGIMES[Regime(regime)]}." + f" Left out: {omissions}." * bool(omissions)
