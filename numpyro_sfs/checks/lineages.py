"""Whether a tempered run has gone on for long enough, by the lineages among its draws."""

import math

from numpyro_sfs.checks.doubts import Doubt, Remedy

# Were each lineage to stay in one mode, this many would give a weight to within 0.035.
MIN_LINEAGES = 200
# Advice aims at this many times as many, since a small count is noisy and tends to flatter.
_MARGIN = 3
# A count of a few says too little to ask for more than this many times the sweeps.
_MAX_GROWTH = 30
_LONGER = Remedy("More draws bring more trips too, as with {}.", "num_samples")


def judge(lineages: float, num_sweeps: float, is_forecast: bool) -> list[Doubt]:
    """A forecast is for four chains, with as many draws as warm-up iterations."""
    if lineages >= MIN_LINEAGES:
        return []
    wanted = math.ceil(num_sweeps * min(_MARGIN * MIN_LINEAGES / max(lineages, 1), _MAX_GROWTH))
    whose = "Warm-up foretells that the draws will" if is_forecast else "The draws"
    message = (
        f"{whose} descend from about {lineages:.0f} independent trips down the ladder of "
        f"temperatures, and it takes {MIN_LINEAGES} to trust the modes, their weights and the "
        "evidence."
    )
    more_sweeps = Remedy("Pass {}.", "tempering", wanted)
    return [Doubt("few_round_trips", message, (more_sweeps, _LONGER))]
