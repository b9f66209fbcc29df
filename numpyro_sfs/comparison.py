"""SFS beside NUTS on one model."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import unconstrain_fn
from scipy import stats

from numpyro_sfs.progress import someone_is_watching
from numpyro_sfs.results.analysis import analyze
from numpyro_sfs.results.autocorrelation import effective_draws
from numpyro_sfs.results.inference_data import add_mode_labels, to_inference_data
from numpyro_sfs.results.modes import scalar_columns
from numpyro_sfs.results.regions import label_visitors
from numpyro_sfs.results.run import read
from numpyro_sfs.results.table import format_table
from numpyro_sfs.sampling import bind, make_kernel, run_chains

# The chance of calling any parameter different when both samplers are right.
_FALSE_ALARM_RATE = 1e-3
# NUTS missed a mode if it has no draw there and, at SFS's weight, was due this many.
_MISSED_DRAWS = 10
# More of NUTS's draws than this outside every mode are worth a sentence.
_NOTABLE_SHARE = 0.01
# Rows of modes and of parameters that are printed.
_MAX_ROWS = 12


class _Side(NamedTuple):
    """One sampler's run."""

    mcmc: MCMC
    seconds: float

    def columns(self) -> dict[str, np.ndarray]:
        """Each latent scalar, of shape (chain, draw)."""
        samples = self.mcmc.get_samples(group_by_chain=True)
        sites = {name: np.asarray(samples[name], float) for name in self.mcmc.last_state.z}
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
            "divergences": float(np.sum(self.mcmc.get_extra_fields().get("diverging", 0))),
        }


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Two runs on one model. Prints as a table that ends with the verdict."""

    sfs: Any
    """The SFS run, in ArviZ's container."""
    nuts: Any
    """The NUTS run. Its `sample_stats.mode` is SFS's mode of each draw, or -1 for none."""
    missed_modes: tuple[int, ...]
    """The modes in which NUTS has no draw."""
    differing: tuple[str, ...]
    """The parameters whose means or spreads differ by more than Monte Carlo error."""
    verdict: str
    """The conclusion, in a sentence."""
    _table: str

    def __repr__(self) -> str:
        return f"{self._table}\n\n{self.verdict}"


def _differing(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> tuple[str, ...]:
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


def _label_nuts(ours: MCMC, labels: np.ndarray, theirs: MCMC) -> np.ndarray:
    run = read(ours)
    samples = theirs.get_samples()
    latent = {name: samples[name] for name in theirs.last_state.z}

    def flatten(values: dict[str, jax.Array]) -> jax.Array:
        return run.target.layout.flatten(unconstrain_fn(run.target.marginal_model, (), {}, values))

    positions = np.nan_to_num(jax.lax.map(flatten, latent))
    return label_visitors(run, labels, positions.reshape(run.positions.shape))


def _what_was_missed(weights: np.ndarray, missed: tuple[int, ...]) -> str:
    mass = 100 * weights[list(missed)].sum()
    holds = "holds" if len(missed) == 1 else "hold"
    return (
        f"NUTS missed {len(missed)} of {len(weights)} modes, which {holds} "
        f"{mass:.{0 if mass >= 1 else 1}f} % of the mass."
    )


def _verdict(
    doubts: list[str], weights: np.ndarray, shares: np.ndarray, missed: tuple, differing: tuple
) -> str:
    if doubts:
        doubt = f"SFS is in doubt ({', '.join(doubts)}): see its warnings."
        return f"{doubt} By its draws, {_what_was_missed(weights, missed)}" if missed else doubt
    if (elsewhere := 1 - shares.sum()) > _NOTABLE_SHARE:
        stray = (
            f"NUTS spent {100 * elsewhere:.0f} % of its draws where SFS has none: either it was "
            "trapped where there is little mass, or SFS missed a mode. Raise `num_warmup` to tell."
        )
        return f"{_what_was_missed(weights, missed)} {stray}" if missed else stray
    if missed:
        return _what_was_missed(weights, missed)
    if differing and len(weights) > 1:
        return f"NUTS visited the {len(weights)} modes, but does not weigh them as SFS does."
    if differing:
        return "SFS sees one mode, but the samplers differ: check NUTS's divergences and R-hat."
    found = "one mode" if len(weights) == 1 else f"{len(weights)} modes"
    return f"SFS and NUTS agree: {found}, and no parameter differs by more than Monte Carlo error."


def _table(
    sides: tuple[_Side, _Side], weights: np.ndarray, shares: np.ndarray, differing: tuple
) -> str:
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
    return format_table(["", "SFS", "NUTS"], rows)


def compare(
    model: Callable[..., Any],
    /,
    *args: Any,
    seed: int = 0,
    num_warmup: int = 1000,
    num_samples: int = 1000,
    num_chains: int = 4,
    progress_bar: bool = True,
    sfs_options: dict[str, Any] | None = None,
    nuts_options: dict[str, Any] | None = None,
    model_kwargs: dict[str, Any] | None = None,
    **kwargs: Any,
) -> Comparison:
    """Run SFS and NUTS on one model, print them side by side, and say whether they agree.

    The arguments are those of `sample`; `nuts_options` are arguments of `NUTS`. The seconds
    include compiling.
    """
    import arviz

    bound = bind(model, args, kwargs, model_kwargs)
    progress_bar = progress_bar and someone_is_watching()

    def timed(kernel: MCMCKernel) -> _Side:
        start = time.perf_counter()
        mcmc = run_chains(kernel, seed, num_warmup, num_samples, num_chains, progress_bar)
        return _Side(mcmc, time.perf_counter() - start)

    kernel = make_kernel(bound, progress_bar, sfs_options)
    # NUTS goes first: if it cannot run this model, no SFS run is thrown away.
    try:
        theirs = timed(NUTS(bound, **(nuts_options or {})))
    except (ValueError, RuntimeError) as error:
        error.add_note("NUTS could not run this model. `sample` runs SFS alone.")
        raise
    ours = timed(kernel)

    _, modes, findings = analyze(ours.mcmc)
    labels = _label_nuts(ours.mcmc, modes.labels, theirs.mcmc)
    shares = np.bincount(labels[labels >= 0], minlength=len(modes.weights)) / labels.size
    due = modes.weights * labels.size >= _MISSED_DRAWS
    missed = tuple(np.flatnonzero((shares == 0) & due).tolist())
    differing = _differing(ours.columns(), theirs.columns())
    nuts = arviz.from_numpyro(theirs.mcmc, log_likelihood=False)
    add_mode_labels(nuts, labels)
    result = Comparison(
        to_inference_data(ours.mcmc, log_likelihood=False),
        nuts,
        missed,
        differing,
        _verdict([f.code for f in findings], modes.weights, shares, missed, differing),
        _table((ours, theirs), modes.weights, shares, differing),
    )
    print(result)
    return result
