"""Count a chain's changes of mode as it runs, since NumPyro tells a kernel nothing when it ends.

A program that can call the host is slower to start, and JAX does not cache it on disk. So only a
chain whose jumps are foretold to be rare is watched in that way. But NumPyro's progress bar shows
the host every state for free, and an `Onlooker` reads those of any chain that leans on NUTS.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from numpyro_sfs.checks.draws import judge_lags
from numpyro_sfs.checks.findings import Finding
from numpyro_sfs.checks.mixing import MIN_CHANGE_SHARE, MIN_DUE_CHANGES
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.overlap import regions_at
from numpyro_sfs.fit.result import Fit
from numpyro_sfs.jaxprs.callbacks import can_call_the_host
from numpyro_sfs.moves.diffuse import Diffuse
from numpyro_sfs.moves.ladder import Ladder
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.moves.watch import Watch
from numpyro_sfs.stored.plan import plan_from

# A chain is watched if fewer of its draws jump. It is judged after every so many draws.
_SAFE_JUMP_RATE, _INTERVAL = 0.5, 250
# Independent draws must change region at this rate, which a tenth of the mass elsewhere gives.
_NOTABLE_RATE = 0.18
# An onlooker judges a chain after so many draws. Fewer can seem slow by chance.
_LOOKS = 1000, 2000, 4000


def first_watch(fit: Fit) -> Watch | None:
    """None if the chain need not be watched."""
    plan = fit.plan
    if fit.forecast.jump_rate >= _SAFE_JUMP_RATE or type(plan.jump) is not Diffuse:
        return None
    components = mixtures.log_terms(plan.reference, fit.draws.positions).argmax(axis=0)
    # Modes that overlap in the fit can still be far apart for a chain.
    for regions in (
        regions_at(plan.reference, fit.draws.positions)[0],
        np.arange(plan.reference.size),
    ):
        shares = np.bincount(regions[components]) / len(components)
        if (rate := 1 - shares @ shares) > _NOTABLE_RATE:
            # The last is for what a chain's own scout found.
            return Watch(np.append(regions, -1), rate)
    return None


def report(state: Any, listener: Callable[[Any, Any, Any], None]) -> None:
    """Now and then, if the changes are too few, tell them, those due, and the draws."""
    plan = plan_from(state.adapt_state)
    if (watch := plan.find(Watch)) is None or not can_call_the_host():
        return
    draws = state.i - plan.num_warmup
    due = draws * watch.rate
    is_slow = (due > MIN_DUE_CHANGES) & (watch.changes < MIN_CHANGE_SHARE * due)
    # Unlike `cond`, a loop of zero or one turns is skipped under `vmap` too.
    turns = (is_slow & (draws % _INTERVAL == 0)).astype(int)
    lax.fori_loop(
        0, turns, lambda *_: jax.debug.callback(listener, watch.changes, due, draws), None
    )


class Onlooker:
    """Sees a mode that the fit took for a tail, by how long the chain stays there."""

    def __init__(self) -> None:
        self._positions: list[np.ndarray] = []

    def look(self, state: Any, names: Callable[[], list[str]]) -> list[Finding]:
        """At the next state of the chain that is running."""
        if np.ndim(state.i):
            return []
        plan = plan_from(jax.tree.map(np.asarray, state.adapt_state))
        if not plan.find(Nuts) or plan.find(Ladder):
            return []
        if not 0 < (draws := int(state.i) - int(plan.num_warmup)) <= _LOOKS[-1]:
            return []
        self._positions[draws - 1 :] = [np.array(state.record["position"])]
        if draws not in _LOOKS or len(self._positions) != draws:
            return []
        return judge_lags(np.stack(self._positions), names())
