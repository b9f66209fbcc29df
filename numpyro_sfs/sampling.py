"""A model in, ArviZ's container out."""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from numpyro_sfs.chains import whole_chain
from numpyro_sfs.costly.account import Account
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.interaction.progress import fit_progress, someone_is_watching
from numpyro_sfs.interaction.validation import count
from numpyro_sfs.jaxprs.compiling import compile_for_batches
from numpyro_sfs.kernel import SFS
from numpyro_sfs.model.arguments import bound, digest
from numpyro_sfs.model.target import Target
from numpyro_sfs.results.inference_data import check_groups, to_inference_data
from numpyro_sfs.spread import spread_chains, to_host
from numpyro_sfs.state import GuidedState
from numpyro_sfs.stored.plan import plan_on_the_host
from numpyro_sfs.stored.resuming import add_probes, check_draws, checkpointed, describe
from numpyro_sfs.stored.saved_chains import Finished, SavedChains

# Keywords of `to_inference_data` that came after a model could already use their names.
_FOR_THE_CONTAINER = "all_discrete", "extra_groups"


def bind(
    model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], more: dict[str, Any] | None
) -> Callable[[], Any]:
    """The model with its arguments, so that none of their names can clash with `MCMC.run`'s."""
    if twice := sorted(kwargs.keys() & (more or {}).keys()):
        raise TypeError(f"{twice} given both directly and in `model_kwargs`. Give each once.")
    return bound(model, args, kwargs | (more or {}))


class _OneRunSFS(SFS):
    """A kernel for one run of a model with no arguments, so all its calls belong to that run."""

    _ARGUMENTS: tuple[tuple, dict] = (), {}
    _IS_IN_SAMPLE = True

    def _run(self, args: tuple, kwargs: dict | None, example: Any = None) -> Any:
        return super()._run(*self._ARGUMENTS, example)

    @property
    def target(self) -> Target:
        return self._run(*self._ARGUMENTS).target

    @property
    def account(self) -> Account:
        return self._account

    @property
    def has_its_own_loop(self) -> bool:
        """Otherwise the draws call the host, and so share no program with another run."""
        is_plain = self._settings.scheme == "guided" and self._settings.max_calls is None
        return is_plain and not self.target.density.is_costly

    @property
    def shows_progress(self) -> bool:
        return self._progress_bar

    @property
    def earlier(self) -> dict[str, np.ndarray] | None:
        return self._earlier

    def description(self, is_costly: bool, **sizes: Any) -> dict[str, Any]:
        if self._earlier is not None:
            sizes["start_from"] = (digest((), self._earlier) or b"").hex()
        return describe(self.model, is_costly, self._settings, self._init_strategy, **sizes)

    def sum_out_as_before(self) -> bool:
        """An earlier release made sums however slow. Returns whether that changes the target."""
        if not self.target.sites.integers:
            return False
        self._keeps_its_sum, self._latest = True, None
        return not self.target.sites.integers

    @contextlib.contextmanager
    def saving_to(self, path: Any, **sizes: Any) -> Iterator[None]:
        is_costly = self.target.density.is_costly
        if self._settings.scheme == "euler" and is_costly:
            raise ValueError("A costly model has checkpoints only in the default `scheme`.")
        description = self.description(is_costly, **sizes)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(checkpointed(self._account, self.target, path, description))
            except ValueError:
                if not self.sum_out_as_before():
                    raise
                stack.enter_context(checkpointed(self._account, self.target, path, description))
            yield


def make_kernel(model: Callable[[], Any], progress_bar: bool, options: dict | None) -> _OneRunSFS:
    """`SFS` with the user's options, showing progress when `MCMC` does."""
    arguments: dict[str, Any] = {"progress_bar": progress_bar} | (options or {})
    return _OneRunSFS(model, **arguments)


def _compiled_once(
    kernel: _OneRunSFS, keys: Array, num_warmup: int, num_samples: int, saved: SavedChains | None
) -> Callable[[Callable], Callable]:
    """`spread_chains`, with one program for all chains. NumPyro would compile one for each."""
    numbers = {words.tobytes(): number for number, words in enumerate(to_host(keys))}

    def start(key: Array) -> Any:
        if saved is not None and saved.are_of_format_1:
            return saved.start_from_theirs(key)
        state = kernel.init(key, num_warmup)
        return (
            state
            if saved is None or saved.share_the_fit_of(state)
            else saved.start_from_theirs(key)
        )

    def chain_method(run_chain: Callable) -> Callable:
        draw = compile_for_batches(run_chain)

        def run(chain: Any) -> Any:
            key, number = chain[0], numbers[to_host(chain[0]).tobytes()]
            if saved is not None and number in saved.finished:
                return tuple(saved.finished[number])
            state, finished = start(key), tuple[Any, ...]()
            if kernel.has_its_own_loop:
                with fit_progress(kernel.shows_progress, "SFS draws") as show:
                    stage = functools.partial(show, f"chain {number + 1} of {len(keys)}")
                    finished = tuple(
                        whole_chain.run_chain(kernel.target, state, num_samples, stage)
                    )
            else:
                finished = draw((key, state, None))
            if saved is not None:
                saved.add(number, Finished(*finished))
            return finished

        return lambda _: spread_chains(run)((keys, None, None))

    return chain_method


def _fit_first(kernel: _OneRunSFS, keys: Array, num_warmup: int, num_samples: int) -> int:
    """Fit before `MCMC` is told how many draws to make. Returns how many can be afforded."""
    account = kernel.account
    state = kernel.init(keys[0], num_warmup)
    plan = plan_on_the_host(state.adapt_state)
    if account.journal is not None:
        # Far from the mass, rounding could hide a change in the data.
        position = np.asarray(state.record["position"])[None]
        add_probes(account.journal, kernel.target, position)
        centres = plan.symmetry.canonical(plan.reference.centres()).astype(position.dtype)
        add_probes(account.journal, kernel.target, centres, with_sites=False)
    if account.max_calls is None:
        return num_samples
    assert isinstance(state, GuidedState)
    account.draws_wanted = num_samples
    return min(num_samples, plan.affordable_draws(account.for_the_draws / len(keys)))


def _saved_chains(kernel: _OneRunSFS, key: Array) -> SavedChains | None:
    """A costly model's chains are not saved: its calls are, and they make the chains again."""
    checkpoint, target = kernel.account.journal, kernel.target
    if checkpoint is None or target.density.is_costly:
        return None
    saved = SavedChains(checkpoint, target, key)
    for chain in saved.finished.values():
        check_draws(checkpoint, target, chain.fields)
    return saved


def run_chains(
    kernel: MCMCKernel,
    seed: int,
    num_warmup: int,
    num_samples: int,
    num_chains: int,
    progress_bar: bool,
) -> MCMC:
    """Run a kernel on as many devices as there are, and wait for its draws."""
    # The draws will go to ArviZ. If it is broken, that should show before they are made.
    importlib.import_module("arviz")
    chain_method: Any = "sequential"
    key, num_chains, saved = jax.random.key(seed), count("num_chains", num_chains), None
    spreads = num_chains > 1 and jax.device_count() > 1
    if isinstance(kernel, _OneRunSFS):
        keys = jax.random.split(key, num_chains) if num_chains > 1 else key[None]
        saved, account = _saved_chains(kernel, key), kernel.account
        has_a_fit = saved is not None and bool(saved.finished)
        if (account.journal is not None and not has_a_fit) or account.max_calls is not None:
            num_samples = _fit_first(kernel, keys, num_warmup, num_samples)
        # With its progress bar, NumPyro itself compiles only once.
        if spreads or not progress_bar or saved is not None or kernel.has_its_own_loop:
            chain_method = _compiled_once(kernel, keys, num_warmup, num_samples, saved)
            progress_bar = False
    elif spreads and jax.local_device_count() >= num_chains:
        chain_method = "parallel"
    mcmc = MCMC(
        kernel,
        num_warmup=num_warmup,
        num_samples=num_samples,
        # `MCMC` ignores the method of a single chain. Ours has the keys, and makes only that one.
        num_chains=max(num_chains, 2) if callable(chain_method) else num_chains,
        chain_method=chain_method,
        progress_bar=progress_bar,
    )
    mcmc.run(key)
    mcmc.num_chains = num_chains
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


def sampled(
    kernel: _OneRunSFS,
    seed: int,
    sizes: dict[str, int],
    progress_bar: bool,
    container_options: dict[str, Any],
    path: Any = None,
) -> tuple[MCMC, Any]:
    """A finished run and its container, with a checkpoint if there is a `path`."""
    with (
        kernel.account.raising_what_was_raised(),
        contextlib.nullcontext() if path is None else kernel.saving_to(path, seed=seed, **sizes),
    ):
        mcmc = run_chains(kernel, seed, progress_bar=progress_bar, **sizes)
        result = to_inference_data(mcmc, **container_options)
        # A call that failed this late has been warned of, and the draws must not be lost over it.
        kernel.account.error = None
    return mcmc, result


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
    progress_bar = progress_bar and someone_is_watching()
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
    asked = {name: options.pop(name) for name in _FOR_THE_CONTAINER if name in options}
    check_groups(asked.get("extra_groups", ()))
    kernel = make_kernel(bind(model, args, kwargs, model_kwargs), progress_bar, options)
    sizes = {"num_warmup": num_warmup, "num_samples": num_samples, "num_chains": num_chains}
    asked |= {"log_likelihood": log_likelihood, "coords": coords, "dims": dims}
    return sampled(kernel, seed, sizes, progress_bar, asked, path)[1]
