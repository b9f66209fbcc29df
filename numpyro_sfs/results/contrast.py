"""How an SFS run and a NUTS run differ, as figures, a table and a sentence."""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from scipy import stats

from numpyro_sfs.checks.autocorrelation import effective_draws
from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.results.table import Table
from numpyro_sfs.run.record import Draws

# The chance of calling any parameter different when both samplers are right.
_FALSE_ALARM_RATE = 1e-3
# More of NUTS's draws than this outside every mode are worth a sentence.
_NOTABLE_SHARE = 0.01
# Rows of modes and of parameters that are printed.
_MAX_ROWS = 12


class Side(NamedTuple):
    """One sampler's run."""

    draws: Draws
    latent: list[str]  # the names of those sites
    seconds: float
    folded: dict[str, np.ndarray] | None = None  # its sites, if they have copies
    name: str = ""

    def columns(self) -> dict[str, np.ndarray]:
        """Each latent scalar, of shape (chain, draw)."""
        samples = self.folded or self.draws.sites
        sites = {name: np.asarray(samples[name], float) for name in self.latent}
        return scalar_columns(sites, leading_axes=2)

    def figures(self) -> dict[str, float]:
        """The rows of the table."""
        columns = list(self.columns().values())
        # Some entries never vary, such as the zeros of a Cholesky factor.
        draws = np.stack([x for x in columns if np.ptp(x) > 0] or columns, axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat = split_gelman_rubin(draws).max() if draws.shape[1] >= 4 else np.nan
        return {
            "seconds": self.seconds,
            "effective draws": float(effective_draws(draws).min()),
            "R-hat": float(rhat),
            "divergences": float(np.sum(self.draws.extra_fields.get("diverging", 0))),
        }


def differing_parameters(
    ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]
) -> tuple[str, ...]:
    """Compare on pooled ranks, whose Monte Carlo error is finite whatever the tails."""
    limit, names = stats.norm.isf(_FALSE_ALARM_RATE / (4 * len(ours))), []
    for name in ours:
        pair = np.stack([ours[name], theirs[name]])
        ranks = stats.rankdata(pair).reshape(pair.shape) / pair.size
        series = np.stack([ranks, np.abs(ranks - 0.5)], axis=-1)
        # Chains that disagree must not excuse a difference, so each is judged on its own.
        sizes = [sum(effective_draws(chain[None]) for chain in side) for side in series]
        error = np.sqrt(series.var(axis=(0, 1, 2)) * (1 / sizes[0] + 1 / sizes[1]))
        if (
            np.abs(series[0].mean(axis=(0, 1)) - series[1].mean(axis=(0, 1))) > limit * error
        ).any():
            names.append(name)
    return tuple(names)


def _what_was_missed(weights: np.ndarray, missed: tuple[int, ...]) -> str:
    mass = 100 * weights[list(missed)].sum()
    holds = "holds" if len(missed) == 1 else "hold"
    return (
        f"NUTS missed {len(missed)} of {len(weights)} modes, which {holds} "
        f"{mass:.{0 if mass >= 1 else 1}f} % of the mass."
    )


def verdict(
    doubts: list[str],
    weights: np.ndarray,
    shares: np.ndarray,
    missed: tuple,
    differing: tuple,
    up_to: str,
    num_draws: int,
) -> str:
    """`up_to` names the kind of exact copies that were folded together, if any."""
    if doubts:
        doubt = f"SFS is in doubt ({', '.join(doubts)}): see its warnings."
        return f"{doubt} By its draws, {_what_was_missed(weights, missed)}" if missed else doubt
    # Among more modes than draws, even a second SFS run would often be where the first was not.
    unseen = weights[weights < 1.5 / num_draws].sum()
    if (elsewhere := 1 - shares.sum()) > _NOTABLE_SHARE + 2 * unseen:
        stray = (
            f"NUTS spent {100 * elsewhere:.0f} % of its draws where SFS has none: either it was "
            "trapped where there is little mass, or SFS missed a mode. Raise `num_warmup` to tell."
        )
        return f"{_what_was_missed(weights, missed)} {stray}" if missed else stray
    if missed:
        return _what_was_missed(weights, missed) + " Mere copies are not counted." * bool(up_to)
    if differing and len(weights) > 1:
        return f"NUTS visited the {len(weights)} modes, but does not weigh them as SFS does."
    if differing:
        return "SFS sees one mode, but the samplers differ: check NUTS's divergences and R-hat."
    found = "one mode" if len(weights) == 1 else f"{len(weights)} modes"
    alike = f"{found}, and no parameter differs by more than Monte Carlo error."
    if up_to:
        return f"SFS and NUTS agree, so NUTS is right up to {up_to}: {alike}"
    return f"SFS and NUTS agree: {alike}"


def side_by_side(
    sides: tuple[Side, Side], weights: np.ndarray, shares: np.ndarray, differing: tuple
) -> Table:
    formats = {"seconds": ".1f", "effective draws": ".0f", "R-hat": ".3f", "divergences": ".0f"}
    figures, columns = [side.figures() for side in sides], [side.columns() for side in sides]
    rows = [[name, *(format(f[name], style) for f in figures)] for name, style in formats.items()]
    for mode in range(min(len(weights), _MAX_ROWS)):
        rows.append([f"share of mode {mode}", f"{weights[mode]:.3f}", f"{shares[mode]:.3f}"])
    if len(weights) > _MAX_ROWS:
        rest = (f"{x[_MAX_ROWS:].sum():.3f}" for x in (weights, shares))
        rows.append([f"share of {len(weights) - _MAX_ROWS} more", *rest])
    if (elsewhere := 1 - shares.sum()) > 1e-9:
        rows.append(["share elsewhere", "0.000", f"{elsewhere:.3f}"])
    for name in differing[:_MAX_ROWS]:
        cells = (f"{c[name].mean():.3g} ± {c[name].std():.2g}" for c in columns)
        rows.append([f"differs: {name}", *cells])
    if len(differing) > _MAX_ROWS:
        rows.append([f"and {len(differing) - _MAX_ROWS} more differ", "", ""])
    return Table(["", *(side.name for side in sides)], rows)
