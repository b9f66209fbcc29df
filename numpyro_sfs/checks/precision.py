"""Whether the draws are worth as many independent ones as `min_ess` asks for.

The measures are ArviZ's (Vehtari et al., 2021), taken on many parameters at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_sfs.checks.autocorrelation import COORDINATES_AT_ONCE, effective_draws
from numpyro_sfs.checks.doubts import Doubt, Remedy
from numpyro_sfs.checks.draws import normal_scores, rhats_of
from numpyro_sfs.checks.lineages import MIN_LINEAGES
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.run.record import Run, indicators

# ArviZ sums the autocorrelations a little otherwise, and should find no fewer than were asked for.
_MARGIN = 1.05
# The usual limit, which sound chains reach at about this size. A smaller one gets a wider limit.
_RHAT_EXCESS, _USUAL_ESS = 0.01, 400
_TAILS = 0.05, 0.95


class Shortfall(NamedTuple):
    """By what factor the draws must grow, and what shows that."""

    factor: float = 0.0
    seen: str = ""


def _too_few(sizes: np.ndarray, names: list[str], min_ess: float) -> Shortfall:
    seen = f"{names[sizes.argmin()]} has {sizes.min():,.0f} effective draws"
    return Shortfall(_MARGIN * min_ess / sizes.min(), seen)


def _halves(draws: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift shows."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _of_columns(draws: np.ndarray, names: list[str], min_ess: float) -> Iterator[Shortfall]:
    scores = normal_scores(draws)
    tails = (draws <= x for x in np.quantile(draws, _TAILS, axis=(0, 1)))
    sizes = np.min([effective_draws(_halves(x)) for x in (scores, *tails)], axis=0)
    yield _too_few(sizes, names, min_ess)
    distances = normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    rhats = np.nan_to_num(rhats_of(scores, distances), nan=1, posinf=1)
    allowed = _RHAT_EXCESS * max(_USUAL_ESS / min_ess, 1)
    seen = f"{names[rhats.argmax()]} has an R-hat of {rhats.max():.3f}"
    yield Shortfall(float(rhats.max() - 1) / allowed, seen)


def of_the_sites(run: Run, min_ess: float) -> Shortfall:
    """The worst among the latent and the deterministic ones."""
    columns, found = scalar_columns(run.sites, leading_axes=2), [Shortfall()]
    names = [name for name, x in columns.items() if x.dtype.kind in "biuf" and np.isfinite(x).all()]
    for first in range(0, len(names), COORDINATES_AT_ONCE):
        some = names[first : first + COORDINATES_AT_ONCE]
        draws = np.stack([columns[name] for name in some], axis=-1, dtype=float)
        found += _of_columns(draws, [f"`{name}`" for name in some], min_ess)
    if (count := run.num_lineages) is not None:
        found.append(Shortfall(MIN_LINEAGES / count, f"there were {count:.0f} round trips"))
    return max(found)


def of_the_modes(labels: np.ndarray, min_ess: float) -> Shortfall:
    """The worst among their shares."""
    sizes = effective_draws(_halves(indicators(labels)))
    return _too_few(sizes, [f"the share of mode {i}" for i in range(len(sizes))], min_ess)


def judge(shortfall: Shortfall, min_ess: float, num_samples: int) -> list[Doubt]:
    """Of a run that has had to stop at so many draws a chain."""
    if shortfall.factor <= 1:
        return []
    message = (
        f"The run stopped at {num_samples:,} draws a chain, short of `min_ess={min_ess:g}`: "
        f"{shortfall.seen}."
    )
    wanted = Remedy(
        "It would take about {}.", "num_samples", int(num_samples * shortfall.factor) + 1
    )
    return [Doubt("few_draws", message, (wanted,))]
