"""A model in, ArviZ's container out."""

import contextlib
import dataclasses
import importlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_sfs.chains.session import Session, as_it_was_stored
from numpyro_sfs.chains.settings import Setup
from numpyro_sfs.chains.starting import Chain
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.interaction.progress import fit_progress
from numpyro_sfs.interaction.validation import count
from numpyro_sfs.kernel import setup_of
from numpyro_sfs.model.arguments import bound, digest
from numpyro_sfs.results.analysis import Reading
from numpyro_sfs.results.inference_data import Contents, check_groups, container_of
from numpyro_sfs.run import loop
from numpyro_sfs.run.record import Draws, Run
from numpyro_sfs.run.resuming import Resumed, describe
from numpyro_sfs.spread import spread_chains
from numpyro_sfs.stored.plan import plan_on_the_host

# Keywords of `to_inference_data` that came after a model could already use their names.
_FOR_THE_CONTAINER = "all_discrete", "extra_groups"


class Sizes(NamedTuple):
    """Those of a run."""

    num_warmup: int
    num_samples: int
    num_chains: int

    @classmethod
    def checked(cls, num_warmup: Any, num_samples: Any, num_chains: Any) -> "Sizes":
        """From what the user gave."""
        warmup = 0 if num_warmup == 0 else count("num_warmup", num_warmup)
        return cls(warmup, count("num_samples", num_samples), count("num_chains", num_chains))


def bind(
    model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], more: dict[str, Any] | None
) -> Callable[[], Any]:
    """The model with its arguments, so that none of their names can clash with `MCMC.run`'s."""
    if twice := sorted(kwargs.keys() & (more or {}).keys()):
        raise TypeError(f"{twice} given both directly and in `model_kwargs`. Give each once.")
    return bound(model, args, kwargs | (more or {}))


def parted(options: dict[str, Any], **contents: Any) -> tuple[dict[str, Any], Contents]:
    """`sfs_options` as the arguments of `SFS`, and with `contents` as those of the container."""
    asked = Contents(**contents | {k: x for k, x in options.items() if k in _FOR_THE_CONTAINER})
    check_groups(asked.extra_groups)
    return {k: x for k, x in options.items() if k not in _FOR_THE_CONTAINER}, asked


def description_of(setup: Setup, is_costly: bool, **more: Any) -> dict[str, Any]:
    """What must be the same for a stored run to go on."""
    if setup.start_from is not None:
        more["start_from"] = (digest((), setup.start_from) or b"").hex()
    options = more | dataclasses.asdict(setup.settings)
    if setup.settings.max_calls is not None and is_costly:
        options["use_gradient"] = False  # as the cap implies
    return describe(setup.model, setup.init_strategy, options)


def run_chains(
    session: Session, seed: int, sizes: Sizes, resumed: Resumed | None = None
) -> Reading:
    """Spread the chains over the devices that there are, and wait for their draws."""
    # The draws will go to ArviZ. If it is broken, that should show before they are made.
    importlib.import_module("arviz")
    target, account, (num_warmup, num_samples, num_chains) = session.target, session.account, sizes
    key = jax.random.key(seed)
    keys = jax.random.split(key, num_chains) if num_chains > 1 else key[None]
    saved = resumed.saved_chains(key) if resumed else None
    finished = dict(saved.finished) if saved else {}
    started = {}
    if account.max_calls is not None or (resumed is not None and not finished):
        started[0] = session.start(Chain(keys[0], None), num_warmup)
        plan = plan_on_the_host(started[0].adapt_state)
        if resumed is not None:
            resumed.probe_the_fit(np.asarray(started[0].record["position"]), plan)
        if account.max_calls is not None:
            account.draws_wanted = num_samples
            num_samples = min(
                num_samples, plan.affordable_draws(account.for_the_draws / num_chains)
            )

    def run(chain: tuple) -> Any:
        key, number = chain[0], int(chain[1])
        if number in finished:
            return finished[number]

        def start() -> Any:
            return started.get(number) or session.start(Chain(key, None), num_warmup)

        state = saved.on_their_fit(key, start) if saved else start()
        with fit_progress(session.setup.progress_bar, "SFS draws") as show:

            def show_share(share: float) -> None:
                calls = f" ({account})" * bool(account.calls)
                show(f"chain {number + 1} of {num_chains}{calls}", share)

            done = loop.run_chain(target, session.scheme, state, num_samples, show_share)
        if saved is not None:
            saved.add(number, done)
        return done

    fields, last = spread_chains(run)((keys, np.arange(num_chains), None))
    draws = Draws(fields.pop("z"), fields)
    return Reading(Run.of(target, draws, last, (session.setup.model,)), session.voice)


def finished_run(
    session: Session, seed: int, sizes: Sizes, asked: Contents, resumed: Resumed | None = None
) -> tuple[Reading, Any]:
    """The run, and its container."""
    with session.account.raising_what_was_raised():
        reading = run_chains(session, seed, sizes, resumed)
        result = container_of(reading, asked)
        # A call that failed this late has been warned of, and the draws must not be lost over it.
        session.account.error = None
    return reading, result


def _with_a_checkpoint(setup: Setup, seed: int, sizes: Sizes, asked: Contents, path: Any) -> Any:
    def reopen(session: Session) -> Resumed:
        is_costly = session.target.density.is_costly
        if setup.settings.scheme == "euler" and is_costly:
            raise ValueError("A costly model has checkpoints only in the default `scheme`.")
        description = description_of(setup, is_costly, seed=seed, **sizes._asdict())
        with session.account.raising_what_was_raised():
            return Resumed(session.account, session.target, path, description)

    session, resumed = as_it_was_stored(setup, reopen)
    with contextlib.closing(resumed):
        return finished_run(session, seed, sizes, asked, resumed)[1]


def _takes(model: Callable[..., Any], name: str) -> bool:
    try:
        inspect.signature(model).bind_partial(**{name: None})
    except TypeError:
        return False
    return True


def sample(
    model: Callable[..., Any],
    /,
    *args: Any,
    seed: int = 0,
    num_warmup: int = 1000,
    num_samples: int = 1000,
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
        model: A NumPyro model.
        *args: The model's arguments.
        seed: The same seed gives the same draws.
        num_warmup: How hard the search for modes works.
        num_samples: Draws for each chain.
        num_chains: They share one fit, and are spread over the devices that there are.
        progress_bar: Show progress, in a terminal or a notebook.
        log_likelihood: As for `to_inference_data`.
        coords: As for `to_inference_data`.
        dims: As for `to_inference_data`.
        sfs_options: Arguments of `SFS`, such as `{"init_strategy": init_to_median}`.
        model_kwargs: Keyword arguments of the model whose names are taken here.
        **kwargs: The model's other keyword arguments, and some of ours. `max_calls` and
            `start_from` are as for `SFS`, and `all_discrete` and `extra_groups` as for
            `to_inference_data`. `checkpoint` is a path at which the run is saved as it goes, and
            from which it goes on if it was stopped. If the model takes such a keyword, it is the
            model's, and ours goes in `sfs_options`.
    """
    options = dict(sfs_options or {})
    for name in kwargs.keys() & {"checkpoint", "max_calls", "start_from", *_FOR_THE_CONTAINER}:
        # A model's own argument wins, so that programs which use these names keep working.
        if not _takes(model, name):
            options[name] = kwargs.pop(name)
        elif name not in options and name not in inspect.signature(model).parameters:
            warn_caller(
                f"`{name}` went to the model's `**kwargs`, and has no effect on the sampler. Put "
                "it in `sfs_options` if it is the sampler's, or in `model_kwargs` if the model's."
            )
    path = options.pop("checkpoint", None)
    options, asked = parted(options, log_likelihood=log_likelihood, coords=coords, dims=dims)
    setup = setup_of(
        bind(model, args, kwargs, model_kwargs), **{"progress_bar": progress_bar} | options
    )
    sizes = Sizes.checked(num_warmup, num_samples, num_chains)
    if path is not None:
        return _with_a_checkpoint(setup, seed, sizes, asked, path)
    return finished_run(Session.of_sample(setup), seed, sizes, asked)[1]
