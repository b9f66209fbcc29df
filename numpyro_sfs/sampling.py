"""A model in, ArviZ's container out."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

from numpyro_sfs.chains.session import Session, as_it_was_stored
from numpyro_sfs.chains.settings import Setup
from numpyro_sfs.effort.drawing import Chains, Sizes, description_of
from numpyro_sfs.effort.goal import KEYWORDS, Goal
from numpyro_sfs.effort.pursuit import pursue
from numpyro_sfs.foreign import in_numpyro
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.kernel import setup_of
from numpyro_sfs.model.arguments import bound
from numpyro_sfs.model.sites import FOR_A_POTENTIAL
from numpyro_sfs.results.analysis import Reading
from numpyro_sfs.results.inference_data import Contents, check_groups, container_of
from numpyro_sfs.run.resuming import Resumed

# Keywords of `to_inference_data` that came after a model could already use their names.
_FOR_THE_CONTAINER = "all_discrete", "extra_groups"
_LATE_KEYWORDS = {"checkpoint", "max_calls", "start_from", *_FOR_THE_CONTAINER, *KEYWORDS}


def bind(
    model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], more: dict[str, Any] | None
) -> Callable[[], Any]:
    """The model with its arguments, so that none of their names can clash with `MCMC.run`'s."""
    if twice := sorted(kwargs.keys() & (more or {}).keys()):
        raise TypeError(f"{twice} given both directly and in `model_kwargs`. Give each once.")
    return bound(model, args, kwargs | (more or {}))


def parted(
    options: dict[str, Any], num_samples: Any, **contents: Any
) -> tuple[dict[str, Any], Goal, Contents]:
    """`sfs_options` as the arguments of `SFS`, the goal, and with `contents` the container's."""
    asked = Contents(**contents | {k: x for k, x in options.items() if k in _FOR_THE_CONTAINER})
    check_groups(asked.extra_groups)
    for_the_kernel = {k: x for k, x in options.items() if k not in (*_FOR_THE_CONTAINER, *KEYWORDS)}
    return for_the_kernel, Goal.checked(options, num_samples), asked


def finished_run(chains: Chains, goal: Goal, asked: Contents) -> tuple[Reading, Any]:
    """The run of some chains that have not started, and its container."""
    with chains.session.account.raising_what_was_raised():
        reading = pursue(chains, goal)
        result = container_of(reading, asked)
        # A call that failed this late has been warned of, and the draws must not be lost over it.
        chains.session.account.error = None
    return reading, result


def _from_a_checkpoint(setup: Setup, seed: int, sizes: Sizes, path: Any) -> tuple[Session, Resumed]:
    def reopen(session: Session) -> Resumed:
        is_costly = session.target.density.is_costly
        if setup.settings.scheme == "euler" and is_costly:
            raise ValueError("A costly model has checkpoints only in the default `scheme`.")
        description = description_of(setup, is_costly, seed=seed, **sizes._asdict())
        with session.account.raising_what_was_raised():
            return Resumed(session.account, session.target, path, description)

    return as_it_was_stored(setup, reopen)


def _takes(model: Callable[..., Any], name: str) -> bool:
    try:
        inspect.signature(model).bind_partial(**{name: None})
    except TypeError:
        return False
    return True


def sample(
    model: Any = None,
    /,
    *args: Any,
    seed: int = 0,
    num_warmup: int = 1000,
    num_samples: int | None = None,
    num_chains: int = 4,
    progress_bar: bool = True,
    log_likelihood: bool = True,
    coords: dict[str, Any] | None = None,
    dims: dict[str, list[str]] | None = None,
    sfs_options: dict[str, Any] | None = None,
    model_kwargs: dict[str, Any] | None = None,
    **kwargs: Any,
) -> Any:
    """Sample a model's posterior, and return it in ArviZ's container.

    `modes`, `log_evidence` and `diagnose` accept the result.

    Args:
        model: A NumPyro model, or a `Model` of PyMC or of Bambi.
        *args: The model's arguments.
        seed: The same seed gives the same draws.
        num_warmup: How hard the search for modes works.
        num_samples: Draws for each chain: 1,000, unless `min_ess` decides. With both, the fewest.
        num_chains: They share one fit, and are spread over the devices that there are.
        progress_bar: Show progress, in a terminal or a notebook.
        log_likelihood: As for `to_inference_data`.
        coords: As for `to_inference_data`.
        dims: As for `to_inference_data`.
        sfs_options: Arguments of `SFS`, such as `{"init_strategy": init_to_median}`.
        model_kwargs: Keyword arguments of the model whose names are taken here.
        **kwargs: The model's other keyword arguments, and some of ours. If the model takes such a
            keyword, it is the model's, and ours goes in `sfs_options`.
            `min_ess=400` draws until every parameter and every mode's share has so many effective
            draws, and R-hat is sound. `max_effort=30` lets the run follow the advice of its own
            warnings, for up to so many times the evaluations of a plain run. With either, Ctrl-C
            returns the best result so far, and `modes` says what was tried.
            `checkpoint` is a path at which the run is saved as it goes, and from which it goes on
            if it was stopped. `max_calls` and `start_from` are as for `SFS`, and `all_discrete`
            and `extra_groups` as for `to_inference_data`.
    """
    options = dict(sfs_options or {})
    if model is None or "potential_fn" in options:
        raise TypeError(f"`sample` takes a model as its first argument. {FOR_A_POTENTIAL}")
    for name in kwargs.keys() & _LATE_KEYWORDS:
        # A model's own argument wins, so that programs which use these names keep working.
        if not _takes(model, name):
            options[name] = kwargs.pop(name)
        elif name not in options and name not in inspect.signature(model).parameters:
            warn_caller(
                f"`{name}` went to the model's `**kwargs`, and has no effect on the sampler. Put "
                "it in `sfs_options` if it is the sampler's, or in `model_kwargs` if the model's."
            )
    path = options.pop("checkpoint", None)
    contents = {"log_likelihood": log_likelihood, "coords": coords, "dims": dims}
    options, goal, asked = parted(options, num_samples, **contents)
    sizes, options = (
        Sizes.checked(num_warmup, num_samples, num_chains),
        {"progress_bar": progress_bar} | options,
    )
    has_arguments = bool(args or kwargs or model_kwargs)
    with in_numpyro(model, has_arguments, asked, options["progress_bar"]) as (model, asked):
        setup = setup_of(bind(model, args, kwargs, model_kwargs), **options)
        if path is None:
            return finished_run(Chains(Session.of_sample(setup), seed, sizes), goal, asked)[1]
        session, resumed = _from_a_checkpoint(setup, seed, sizes, path)
        with contextlib.closing(resumed):
            return finished_run(Chains(session, seed, sizes, resumed), goal, asked)[1]
