"""A `chain_method` that spreads chains over devices, and over the processes of a cluster."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from numpyro_sfs.chains.starting import Chain, first_chain
from numpyro_sfs.core.noise import is_typed_key
from numpyro_sfs.interaction import interrupt
from numpyro_sfs.jaxprs.compiling import with_this_threads_settings


def _to_host(tree: Any) -> Any:
    """NumPy arrays, with keys as their words."""
    return jax.tree.map(
        lambda x: np.asarray(jax.random.key_data(x) if is_typed_key(x) else x), tree
    )


def _with_keys(tree: Any, template: Any) -> Any:
    """Undo `_to_host` where `template` has keys."""

    def restore(data: Any, like: Any) -> Any:
        if is_typed_key(like):
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like))
        return jax.device_put(data)

    return jax.tree.map(restore, tree, template)


def _on_local_devices(run_chain: Callable[[int], Any], chains: list[int]) -> list[Any]:
    devices = jax.local_devices()[: len(chains)]
    if len(devices) == 1:
        return [run_chain(chain) for chain in chains]

    def work(index: int) -> list[Any]:
        with stop.watch():
            return [run_chain(chain) for chain in chains[index :: len(devices)]]

    workers = [with_this_threads_settings(work, device) for device in devices]
    with ThreadPoolExecutor(len(devices)) as pool, interrupt.Stop() as stop:
        done = list(pool.map(lambda index: workers[index](index), range(len(devices))))
    return [done[i % len(devices)][i // len(devices)] for i in range(len(chains))]


def spread_chains(run_chain: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Pass as `MCMC(..., chain_method=spread_chains)`.

    The chains are dealt to the processes of a `jax.distributed` job, if there is one, and then to
    each process's devices. Every process ends with all the draws. Each chain runs just as it would
    under `"sequential"`, so on devices of one kind the draws are the same.
    """

    def run_all(inputs: Any) -> Any:
        on_host = _to_host(inputs)
        num_chains, processes = len(jax.tree.leaves(on_host)[0]), jax.process_count()
        each = -(-num_chains // processes)
        # Every process must bring as many chains to the gathering, so a short one repeats the last.
        mine = [min(jax.process_index() * each + i, num_chains - 1) for i in range(each)]

        def inputs_of(chain: int) -> Any:
            return _with_keys(jax.tree.map(lambda x: x[chain], on_host), inputs)

        def run_one(chain: int) -> Any:
            # Whichever chain comes first to the fit, it must be the fit of chain 0.
            key, _, init_params = inputs_of(0)
            token = first_chain.set(Chain(key, init_params))
            try:
                return run_chain(inputs_of(chain))
            finally:
                first_chain.reset(token)

        distinct = sorted(set(mine))
        results = dict(zip(distinct, _on_local_devices(run_one, distinct), strict=True))
        stacked = jax.tree.map(lambda *x: np.stack(x), *(_to_host(results[c]) for c in mine))
        if processes > 1:
            gathered = multihost_utils.process_allgather(stacked, tiled=True)
            stacked = jax.tree.map(lambda x: x[:num_chains], gathered)
        return _with_keys(stacked, results[mine[0]])

    return run_all
