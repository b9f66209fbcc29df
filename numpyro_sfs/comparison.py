"""SFS beside NUTS on one model."""

import contextlib
import dataclasses
import importlib
import time
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import unconstrain_fn

from numpyro_sfs.chains.session import Session
from numpyro_sfs.chains.settings import Setup
from numpyro_sfs.effort.drawing import Chains, Sizes
from numpyro_sfs.foreign import in_numpyro
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.interaction.progress import someone_is_watching
from numpyro_sfs.kernel import setup_of
from numpyro_sfs.model.sites import seeded, unconstrained_values
from numpyro_sfs.peers import peer_for, run_peer, why_there_is_none
from numpyro_sfs.results.analysis import Reading
from numpyro_sfs.results.contrast import Side, differing_parameters, side_by_side, verdict
from numpyro_sfs.results.inference_data import (
    Contents,
    add_mode_labels,
    container_of,
    plain_container,
)
from numpyro_sfs.results.readable import readable_sites
from numpyro_sfs.results.table import as_html
from numpyro_sfs.run.record import Draws, Run
from numpyro_sfs.sampling import bind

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


def _positions_of(run: Run, theirs: Side) -> np.ndarray:
    model = run.target.marginal_model
    assert model is not None
    latent = {name: np.concatenate(theirs.draws.sites[name]) for name in theirs.latent}

    def flatten(values: dict[str, jax.Array]) -> jax.Array:
        if integers := run.target.sites.integers:
            trace = handlers.trace(handlers.substitute(seeded(model), data=values)).get_trace()
            return run.target.layout.flatten(unconstrained_values(trace, integers))
        return run.target.layout.flatten(unconstrain_fn(model, (), {}, values))

    return np.nan_to_num(jax.lax.map(flatten, latent)).reshape(run.positions.shape)


def _contrast(reading: Reading, ours: Side, theirs: Side, sfs: Any, nuts: Any) -> Comparison:
    analysis, run = reading.analysis, reading.run
    grouping, weights = analysis.grouping, analysis.modes.distinct.weights
    assert grouping is not None
    positions, up_to = _positions_of(run, theirs), ""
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


def _compared(reading: Reading, ours: Side, theirs: Side, sfs: Any, nuts: Any) -> Comparison:
    try:
        return _contrast(reading, ours, theirs, sfs, nuts)
    except Exception as error:  # the caller has no other way to the draws
        failure = f"The runs could not be compared, because of {error!r}"
        warn_caller(f"{failure}. Their draws are in `.sfs` and `.nuts`.")
        return Comparison(sfs, nuts, (), (), failure, "", peer=theirs.name)


def _both_runs(
    setup: Setup, seed: int, sizes: Sizes, asked: Contents, nuts_options: dict[str, Any]
) -> Comparison:
    assert setup.model is not None

    def timed(name: str, kernel: MCMCKernel) -> Side:
        start = time.perf_counter()
        mcmc = run_peer(kernel, seed, sizes, setup.progress_bar)
        return Side(Draws.of(mcmc), list(mcmc.last_state.z), time.perf_counter() - start, name=name)

    importlib.import_module("arviz")  # outside the timings
    start, session = time.perf_counter(), Session.of_sample(setup)
    target, sites = session.target, session.target.sites
    tracing, lack, theirs = time.perf_counter() - start, why_there_is_none(target), None
    # NUTS goes first: if it cannot run this model, no SFS run is thrown away.
    try:
        theirs = None if lack else timed(*peer_for(setup.model, target, nuts_options))
    except Exception as error:
        if not sites.integers:
            error.add_note("NUTS could not run this model. `sample` runs SFS alone.")
            raise
        lack = f"`DiscreteHMCGibbs` failed with {error!r}"
    start = time.perf_counter()
    with session.account.raising_what_was_raised():
        reading = Chains(session, seed, sizes).with_more(sizes.num_samples).reading
    seconds = tracing + time.perf_counter() - start
    ours = Side(reading.run.draws, list(target.layout.indices()), seconds, name="SFS")
    sfs = container_of(reading, asked)
    if theirs is None:
        words = f"NumPyro has no kernel for this model, since {lack}. SFS's draws are in `.sfs`."
        return Comparison(sfs, None, (), (), words, "", peer="")
    nuts = plain_container(theirs.draws, sites, asked.coords, asked.dims)
    return _compared(reading, ours, theirs, sfs, nuts)


def compare(
    model: Any,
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
    sizes, asked = (
        Sizes.checked(num_warmup, num_samples, num_chains),
        Contents(log_likelihood=False),
    )
    options = {"progress_bar": progress_bar and someone_is_watching()} | (sfs_options or {})
    has_arguments = bool(args or kwargs or model_kwargs)
    with in_numpyro(model, has_arguments, asked, options["progress_bar"]) as (model, asked):
        setup = setup_of(bind(model, args, kwargs, model_kwargs), **options)
        result = _both_runs(setup, seed, sizes, asked, nuts_options or {})
    # A console that cannot show a site's name is no reason to lose two runs.
    with contextlib.suppress(UnicodeError, OSError):
        print(result)
    return result
