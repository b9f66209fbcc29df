"""Simulation-based calibration (Talts et al., 2018), as a catalogue of simulated data sets."""

import functools
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_sfs.interaction.validation import count
from numpyro_sfs.many.catalogue import Catalogue
from numpyro_sfs.many.job import Job, small_columns
from numpyro_sfs.many.names import seed_of
from numpyro_sfs.many.sampling import job_of, run_all
from numpyro_sfs.model.sites import Site, trace_with, with_default_key
from numpyro_sfs.model.starts import prior_draw
from numpyro_sfs.results.analysis import Reading


def _given(model: Callable[[], Any], observations: dict[str, Any]) -> Any:
    return handlers.condition(model, observations)()


def _rank(rng: np.random.Generator, draws: np.ndarray, truth: float) -> float:
    """Ties are broken at random, or a whole number's rank would not be uniform."""
    below, equal = (draws < truth).sum(), (draws == truth).sum()
    return float((below + rng.random() * (equal + 1)) / (draws.size + 1))


def _is_in_a_mode(reading: Reading, truth: dict[str, np.ndarray]) -> bool | None:
    """None for whole numbers and for a product, where every point counts as in some mode."""
    run, grouping = reading.run, reading.analysis.grouping
    if run.target.sites.integers or run.product is not None or grouping is None:
        return None
    position = run.target.positions_of({name: x[None] for name, x in truth.items()})[0]
    if not np.isfinite(position).all():
        return None
    # Were it one among many, it could be thinned out, and follow its nearest neighbour.
    return bool(grouping.label(np.broadcast_to(position, run.positions.shape))[1][0, 0] >= 0)


class Calibration(Job):
    """A data set is the observations, the truth that they came from, and a seed for ties."""

    FUNCTION = "calibrate"

    def bound_to(self, data: Any) -> Callable[[], Any]:
        """The model with the observations alone."""
        return functools.partial(_given, self.model, data[0])

    def columns(self, data: Any, reading: Reading, result: Any) -> dict[str, Any]:
        """Whether the truth's mode was found, its ranks and its values."""
        _, truth, seed = data
        draws = reading.run.sites | reading.analysis.discrete
        draws = small_columns({name: draws[name] for name in truth if name in draws}, 2)
        true, rng = small_columns(truth, 0), np.random.default_rng(seed)
        ranks = {f"rank_{name}": _rank(rng, x, true[name].item()) for name, x in draws.items()}
        values = {f"true_{name}": true[name].item() for name in draws}
        return {"truth_found": _is_in_a_mode(reading, truth)} | ranks | values


class _WithoutItsOwnSeed(Messenger):
    """So that the data sets of a model that carries a seed are those of one that does not."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] in ("sample", "control_flow"):
            msg["kwargs"]["rng_key"] = None


def _simulated(model: Callable[[], Any], observed: list[str], seed: int) -> tuple:
    # Stored folders hold the data sets that these keys give, so no stream is mixed into them.
    keyed = handlers.seed(_WithoutItsOwnSeed(with_default_key(model)), jax.random.key(seed))
    trace = trace_with(keyed, lambda site: prior_draw(site, jnp.zeros(2, jnp.uint32)))
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    drawn = {name: np.asarray(x["value"]) for name, x in sites.items() if not x["is_observed"]}
    if wrong := [name for name in observed or [""] if name not in drawn]:
        raise ValueError(
            f"The model does not draw {wrong[0]!r}, so it cannot be simulated. Call the model with "
            f"None for its data, and name those sites in `observed`. It draws {list(drawn)}."
        )
    # A reparametrisation leaves an observed site behind, with no weight.
    given = {name: x["fn"].log_prob(x["value"]) for name, x in sites.items() if name not in drawn}
    if fixed := [name for name, terms in given.items() if np.any(terms)]:
        raise ValueError(
            f"The sites {fixed} are factors or still have data, which a simulation would ignore. "
            "Write them as `sample` sites with no observation, and name them in `observed`."
        )
    scales = {name: x["scale"] for name, x in sites.items() if x["scale"] is not None}
    if scaled := [name for name, scale in scales.items() if np.any(scale != 1)]:
        raise ValueError(
            f"The sites {scaled} are scaled, so a simulation would not follow the model. Calibrate "
            "it without `handlers.scale`."
        )
    observations = {name: drawn.pop(name) for name in observed}
    return observations, drawn, seed


def calibrate(
    model: Callable[..., Any],
    /,
    *args: Any,
    observed: str | Sequence[str],
    num_data_sets: int = 100,
    seed: int = 0,
    workers: Any = None,
    folder: str | PathLike | None = None,
    num_warmup: int = 1000,
    num_samples: int | None = None,
    num_chains: int = 4,
    progress_bar: bool = True,
    sfs_options: dict[str, Any] | None = None,
    model_kwargs: dict[str, Any] | None = None,
) -> Catalogue:
    """Check the sampler on your own model: simulate data sets from its prior, and fit each.

    In the table, `rank_x` is the share of the draws of `x` that lie below `true_x`. The ranks are
    uniform between 0 and 1 if the posteriors are right. `truth_found` is false where the true
    values lie in a mode that has no draws. Sites of over 16 elements have no columns.

    Args:
        model: A NumPyro model with proper priors.
        *args: Its arguments, with None in place of the observations.
        observed: The sites that stand for the data.
        num_data_sets: How many to simulate.
        seed: The same seed gives the same data sets and draws.
        workers: As for `sample_many`.
        folder: As for `sample_many`.
        num_warmup: As for `sample`.
        num_samples: As for `sample`.
        num_chains: As for `sample`.
        progress_bar: As for `sample_many`.
        sfs_options: As for `sample`.
        model_kwargs: The model's keyword arguments.
    """
    model = functools.partial(model, *args, **(model_kwargs or {}))
    names = [observed] if isinstance(observed, str) else list(observed)
    sizes = num_warmup, num_samples, num_chains
    job = job_of(Calibration, model, seed, sizes, None, sfs_options, log_likelihood=False)
    # The simulations must not share their random numbers with the fits.
    seeds = (seed_of(seed, ("truth", i)) for i in range(count("num_data_sets", num_data_sets)))
    data_sets = [_simulated(model, names, own) for own in seeds]
    return run_all(job, data_sets, workers, folder, progress_bar)
