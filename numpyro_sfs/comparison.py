"""SFS beside NUTS on one model."""

import contextlib
import dataclasses
import importlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import unconstrain_fn

from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.interaction.progress import someone_is_watching
from numpyro_sfs.model.sites import seeded, unconstrained_values
from numpyro_sfs.peers import peer_for, why_there_is_none
from numpyro_sfs.results.analysis import analyze
from numpyro_sfs.results.contrast import Side, differing_parameters, side_by_side, verdict
from numpyro_sfs.results.inference_data import add_mode_labels, container_of, to_inference_data
from numpyro_sfs.results.readable import readable_sites
from numpyro_sfs.results.run import read
from numpyro_sfs.results.table import as_html
from numpyro_sfs.run.record import Run
from numpyro_sfs.sampling import bind, make_kernel, run_chains

# NUTS missed a mode if it has no draw there and, at SFS's weight, was due this many.
_MISSED_DRAWS = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Two runs on one model. Prints as a table that ends with the verdict."""

    sfs: Any
    """The SFS run, in ArviZ's container."""
    nuts: Any
    """The other run, or `None`. Its `sample_stats.mode` is SFS's mode of each draw, or -1."""
    missed_modes: tuple[int, ...]
    """The modes in which NUTS has no draw, nor in any exact copy."""
    differing: tuple[str, ...]
    """The parameters whose means or spreads, once folded, differ by more than Monte Carlo error."""
    verdict: str
    """The conclusion, in a sentence."""
    _table: str
    _html: str = ""
    peer: str = "NUTS"
    """The other kernel: `"NUTS"`, `"DiscreteHMCGibbs"`, or empty if NumPyro has none."""

    def __repr__(self) -> str:
        return f"{self._table}\n\n{self.verdict}"

    def _repr_html_(self) -> str:
        return (self._html or as_html(self._table)) + as_html(self.verdict)


def _positions_of(run: Run, theirs: MCMC) -> np.ndarray:
    samples, model = theirs.get_samples(), run.target.marginal_model
    assert model is not None
    latent = {name: samples[name] for name in theirs.last_state.z}

    def flatten(values: dict[str, jax.Array]) -> jax.Array:
        if integers := run.target.sites.integers:
            trace = handlers.trace(handlers.substitute(seeded(model), data=values)).get_trace()
            return run.target.layout.flatten(unconstrained_values(trace, integers))
        return run.target.layout.flatten(unconstrain_fn(model, (), {}, values))

    return np.nan_to_num(jax.lax.map(flatten, latent)).reshape(run.positions.shape)


def _contrast(ours: Side, theirs: Side, sfs: Any, nuts: Any) -> Comparison:
    analysis, run = analyze(ours.mcmc), read(ours.mcmc)
    grouping, weights = analysis.grouping, analysis.modes.distinct.weights
    assert grouping is not None
    positions, up_to = _positions_of(run, theirs.mcmc), ""
    with np.errstate(all="ignore"):
        labels, distinct = grouping.label(positions)
        if grouping.has_copies:
            # Together, so that an angle is cut at one place in both.
            both = readable_sites(run, grouping, np.concatenate([run.positions, positions]))
            ours, theirs = (
                side._replace(folded={name: np.split(x, 2)[i] for name, x in both.items()})
                for i, side in enumerate((ours, theirs))
            )
            up_to = "relabelling" if any("be relabelled" in x for x in grouping.words) else "signs"
    shares = np.bincount(distinct[distinct >= 0], minlength=len(weights)) / labels.size
    missed = np.flatnonzero((shares == 0) & (weights * labels.size >= _MISSED_DRAWS)).tolist()
    differing = differing_parameters(ours.columns(), theirs.columns())
    add_mode_labels(nuts, labels)
    doubts = [finding.code for finding in analysis.findings]
    table = side_by_side((ours, theirs), weights, shares, differing)
    return Comparison(
        sfs,
        nuts,
        tuple(np.unique(grouping.labels[np.isin(grouping.distinct, missed)]).tolist()),
        differing,
        verdict(doubts, weights, shares, tuple(missed), differing, up_to, labels.size).replace(
            "NUTS", theirs.name
        ),
        str(table),
        as_html(table),
        theirs.name,
    )


def _compared(ours: Side, theirs: Side, sfs: Any, nuts: Any) -> Comparison:
    try:
        return _contrast(ours, theirs, sfs, nuts)
    except Exception as error:  # the caller has no other way to the draws
        failure = f"The runs could not be compared, because of {error!r}"
        warn_caller(f"{failure}. Their draws are in `.sfs` and `.nuts`.")
        return Comparison(sfs, nuts, (), (), failure, "", peer=theirs.name)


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

    `nuts_options` are arguments of `NUTS`; the others mean what they do in `sample`. The seconds
    include compiling. If discrete sites cannot be summed out, NUTS runs inside `DiscreteHMCGibbs`;
    and if that cannot take them either, SFS runs alone, and the verdict says so.
    """
    bound = bind(model, args, kwargs, model_kwargs)
    progress_bar = progress_bar and someone_is_watching()

    def timed(name: str, kernel: MCMCKernel) -> Side:
        start = time.perf_counter()
        mcmc = run_chains(kernel, seed, num_warmup, num_samples, num_chains, progress_bar)
        return Side(mcmc, time.perf_counter() - start, name=name)

    importlib.import_module("arviz")  # outside the timings
    kernel = make_kernel(bound, progress_bar, sfs_options)
    start, sites = time.perf_counter(), kernel.target.sites
    tracing, lack, theirs = time.perf_counter() - start, why_there_is_none(kernel.target), None
    # NUTS goes first: if it cannot run this model, no SFS run is thrown away.
    try:
        theirs = None if lack else timed(*peer_for(bound, kernel.target, nuts_options or {}))
    except Exception as error:
        if not sites.integers:
            error.add_note("NUTS could not run this model. `sample` runs SFS alone.")
            raise
        lack = f"`DiscreteHMCGibbs` failed with {error!r}"
    ours = timed("SFS", kernel)
    ours, sfs = (
        ours._replace(seconds=ours.seconds + tracing),
        to_inference_data(ours.mcmc, log_likelihood=False),
    )
    if theirs is None:
        words = f"NumPyro has no kernel for this model, since {lack}. SFS's draws are in `.sfs`."
        result = Comparison(sfs, None, (), (), words, "", peer="")
    else:
        result = _compared(ours, theirs, sfs, container_of(theirs.mcmc, sites))
    # A console that cannot show a site's name is no reason to lose two runs.
    with contextlib.suppress(UnicodeError, OSError):
        print(result)
    return result
