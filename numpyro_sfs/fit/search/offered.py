"""Scouts that start from an earlier run's draws. They may add a mode, and never vouch for one."""

import numpy as np

from numpyro_sfs.fit.folding import from_the_whole
from numpyro_sfs.fit.search import differences, hmc_chains, lbfgs
from numpyro_sfs.fit.search.known import MARGIN
from numpyro_sfs.fit.search.reports import Report
from numpyro_sfs.fit.search.scout import Mission, Party

# A cluster of more than three chains is believed.
_CHAINS_EACH = 4
# Of chains, and of ascents on finite differences.
_MAX_DEAR_STARTS = 16


def _from_the_offered(mission: Mission, is_large: bool) -> Report | None:
    problem, rng, _, _, table, known = mission
    assert known is not None
    offered = problem.offered_points()
    if not offered.size:
        return None
    if not problem.has_gradient:
        # An ascent is dear here, and of no use from a point that the fit explains.
        is_news = known.excess(*from_the_whole(table.problem, rng, offered)[:2]) > MARGIN
        news = offered.take(is_news)
        starts = news.positions[np.argsort(-news.values)[:_MAX_DEAR_STARTS]]
        return differences.from_these(mission, starts) if len(starts) else None
    if is_large and not table.peaks.are_useful:
        rows = np.repeat(np.arange(min(offered.size, _MAX_DEAR_STARTS)), _CHAINS_EACH)
        return hmc_chains.from_these(mission, offered.take(rows))
    return lbfgs.from_these(mission, offered.positions)


def party(is_large: bool) -> Party:
    """The one that suits the model."""

    def scout(mission: Mission) -> Report | None:
        return _from_the_offered(mission, is_large)

    return Party("earlier", scout, 0, uses_fit=True, max_hits=0)
