"""Whether a tempered run has gone on for long enough, by the lineages among its draws."""

import math

from numpyro_sfs.checks.findings import Finding

# Were each lineage to stay in one mode, this many would give a weight to within 0.035.
MIN_LINEAGES = 200
# Advice aims at this many times as many, since a small count is noisy and tends to flatter.
_MARGIN = 3


def judge(lineages: float, num_sweeps: float, is_forecast: bool) -> list[Finding]:
    """A forecast rests on few lineages, so it is given the benefit of the doubt."""
    if lineages >= MIN_LINEAGES / (2 if is_forecast else 1):
        return []
    wanted = math.ceil(num_sweeps * _MARGIN * MIN_LINEAGES / max(lineages, 1))
    whose = "Warm-up foretells that the draws will" if is_forecast else "The draws"
    message = (
        f"{whose} descend from about {lineages:.0f} independent trips down the ladder of "
        f"temperatures, and it takes {MIN_LINEAGES} to trust the modes, their weights and the "
        f"evidence. Pass `tempering={wanted}` to `SFS`; the time grows in proportion."
    )
    return [Finding("few_round_trips", message)]
