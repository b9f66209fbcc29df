"""A model in, ArviZ's container out."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from numpyro_sfs.kernel import SFS
from numpyro_sfs.model.arguments import bound
from numpyro_sfs.model.compiling import compile_for_batches
from numpyro_sfs.progress import someone_is_watching
from numpyro_sfs.results.inference_data import to_inference_data
from numpyro_sfs.spread import spread_chains
from numpyro_sfs.validation import count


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

    def _run(self, args: tuple, kwargs: dict | None, example: Any = None) -> Any:
        return super()._run(*self._ARGUMENTS, example)


def make_kernel(model: Callable[[], Any], progress_bar: bool, options: dict | None) -> SFS:
    """`SFS` with the user's options, showing progress when `MCMC` does."""
    arguments: dict[str, Any] = {"progress_bar": progress_bar} | (options or {})
    return _OneRunSFS(model, **arguments)


def _compiled_once(kernel: SFS, num_warmup: int) -> Callable[[Callable], Callable]:
    """`spread_chains`, with one program for all chains. NumPyro would compile one for each."""

    def chain_method(run_chain: Callable) -> Callable:
        draw = compile_for_batches(run_chain)
        return spread_chains(
            lambda chain: draw((chain[0], kernel.init(chain[0], num_warmup), None))
        )

    return chain_method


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
    spreads = jax.device_count() > 1 and count("num_chains", num_chains) > 1
    # With its progress bar, NumPyro itself compiles only once.
    if isinstance(kernel, SFS) and (spreads or not progress_bar):
        chain_method, progress_bar = _compiled_once(kernel, num_warmup), False
    elif spreads and jax.local_device_count() >= num_chains:
        chain_method = "parallel"
    mcmc = MCMC(
        kernel,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=count("num_chains", num_chains),
        chain_method=chain_method,
        progress_bar=progress_bar,
    )
    mcmc.run(jax.random.key(seed))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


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
        **kwargs: The model's other keyword arguments.
    """
    progress_bar = progress_bar and someone_is_watching()
    kernel = make_kernel(bind(model, args, kwargs, model_kwargs), progress_bar, sfs_options)
    mcmc = run_chains(kernel, seed, num_warmup, num_samples, num_chains, progress_bar)
    return to_inference_data(mcmc, log_likelihood=log_likelihood, coords=coords, dims=dims)
