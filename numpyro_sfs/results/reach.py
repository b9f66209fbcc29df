"""What a run could have found, in words."""

import math

from numpyro_sfs.checks.edge import searched_range
from numpyro_sfs.checks.lineages import MIN_LINEAGES
from numpyro_sfs.fit.regimes import LeftOut, Regime
from numpyro_sfs.run.record import Run

# So many tries are expected in a basin that is missed one time in twenty.
_TRIES = -math.log(0.05)
_WAS_CUT = (
    "The search was cut short to save evaluations of the model, so it may have missed a narrow or "
    "a light mode. A larger `num_warmup` searches further, as far as any `max_calls` allows."
)


def smallest_basin(prior_starts: float) -> float:
    """The share of the prior that so many independent starts reach with a chance of 95 %."""
    return -math.expm1(-_TRIES / prior_starts)


def _one_in(share: float) -> str:
    """Rounded toward a larger basin, to two digits."""
    unit = 10 ** max(math.floor(math.log10(1 / share)) - 1, 0)
    return f"1 / {int(1 / share // unit * unit):,}"


def _without_a_prior(run: Run) -> str:
    ends = searched_range(run.target)
    sites = [(x.name, ends[:, x.indices.ravel()]) for x in run.target.site_shapes if x.indices.size]
    # For an array, the range that all its entries span together.
    parts = [f"`{name}` from {own[0].min():.3g} to {own[1].max():.3g}" for name, own in sites]
    if run.target.given_starts is None:
        parts = [f"each coordinate from {ends[0, 0]:.3g} to {ends[1, 0]:.3g}"]
    return (
        f"With no prior, the search covered {', '.join(parts)}. A mode outside that, or a narrow "
        "one inside, may be missed: `starts` sets the region."
    )


def describe_reach(run: Run) -> str:
    """A sentence on the search, and one on the ladder if there was any."""
    if run.is_euler:
        return ""  # its draws owe nothing to the search
    checks, sentences = run.warmup_checks, []
    if run.target.model is None:
        sentences.append(_without_a_prior(run))
    elif starts := float(checks["prior_starts"].min()):
        whole = "the search's starts" if run.target.sites.improper else "the prior"
        words = (
            f"A mode whose basin holds {_one_in(smallest_basin(starts))} of {whole} would have "
            "been found with a chance of 95 % or more"
        )
        if points := float(checks["scanned_points"].min()):
            # A stretch of two cells always holds a point.
            words += f", and one of {_one_in(2 / points)} along a line that was scanned"
        sentences.append(words + ".")
    elif checks["regime"][0] in (Regime.GRADIENT_FREE, Regime.COSTLY):
        sentences.append("Without gradients, no size of basin is sure to be found.")
    if int(checks["left_out"][0]) & LeftOut.FULL_SIZE:
        sentences.insert(0, _WAS_CUT)
    if (count := run.num_lineages) is not None:
        verdict = "enough" if count >= MIN_LINEAGES else "too few"
        sentences.append(
            f"With `tempering={checks['num_sweeps'][0]:.0f}`, the draws descend from {count:,.0f} "
            f"independent round trips, which is {verdict}."
        )
    return " ".join(sentences)
