"""NumPyro's best kernel for a model, for `compare` to run."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from numpyro.infer.mcmc import MCMCKernel

from numpyro_sfs.effort.drawing import Sizes
from numpyro_sfs.model.enumerated import FromZero
from numpyro_sfs.model.proper import ImputedWholeNumbers
from numpyro_sfs.model.target import Target


class _GibbsFromZero(DiscreteHMCGibbs):
    """It takes every support to start at zero, so its draws are moved to where they belong."""

    lows: dict[str, Any]

    def postprocess_fn(self, args: tuple, kwargs: dict) -> Callable[[Any], Any]:
        inner = super().postprocess_fn(args, kwargs)
        return lambda z: {name: x + self.lows.get(name, 0) for name, x in inner(z).items()}


def why_there_is_none(target: Target) -> str:
    """In a clause. Empty if there is a kernel."""
    if not target.sites.integers:
        return ""
    if names := [name for name, site in target.sites.integers.items() if not site.is_enumerable]:
        return f"it cannot list the values of {names}"
    return "it has no continuous site" * bool(target.is_whole.all())


def peer_for(model: Callable[[], Any], target: Target, options: dict) -> tuple[str, MCMCKernel]:
    """Its name, and the kernel. `options` are those of NUTS."""
    sites = target.sites
    if sites.discrete or sites.integers:
        model = FromZero(ImputedWholeNumbers(model, sites))
    nuts = NUTS(model, **options)
    if not sites.integers:
        return "NUTS", nuts
    gibbs = _GibbsFromZero(nuts, modified=True)
    gibbs.lows = {name: np.asarray(site.low, int) for name, site in sites.integers.items()}
    return "DiscreteHMCGibbs", gibbs


def run_peer(kernel: MCMCKernel, seed: int, sizes: Sizes, progress_bar: bool) -> MCMC:
    """On as many devices as there are."""
    is_parallel = 1 < sizes.num_chains <= jax.local_device_count()
    method = "parallel" if is_parallel else "sequential"
    mcmc = MCMC(kernel, **sizes._asdict(), chain_method=method, progress_bar=progress_bar)
    mcmc.run(jax.random.key(seed))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc
