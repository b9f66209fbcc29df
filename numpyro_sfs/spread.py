"""A `chain_method` that spreads chains over devices, and over the processes of a cluster."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from numpyro_sfs import interrupt
from numpyro_sfs.noise import is_typed_key


def _to_host(tree: Any) -> Any:
    return jax.tree.map(
        lambda x: np.asarray(jax.random.key_data(x) if is_typed_key(x) else x), tree
    )


def _with_keys(tree: Any, template: Any) -> Any:
    """Undo `_to_host` where `template` has keys."""

    def restore(data: Any, like: Any) -> Any:
        if is_typed_key(like):
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like))
        return jax.numpy.asarray(data)

    return jax.tree.map(restore, tree, template)


def _on_local_devices(run_chain: Callable[[int], Any], chains: list[int]) -> list[Any]:
    devices = jax.local_devices()[: len(chains)]
    if len(devices) == 1:
        return [run_chain(chain) for chain in chains]
    # JAX's context managers hold for one thread only.
    double_precision = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work(index: int) -> list[Any]:
        with jax.default_device(devices[index]), jax.enable_x64(double_precision), stop.watch():
            return [run_chain(chain) for chain in chains[index :: len(devices)]]

    with ThreadPoolExecutor(len(devices)) as pool, interrupt.Stop() as stop:
        done = list(pool.map(work, range(len(devices))))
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

        def run_one(chain: int) -> Any:
            return run_chain(_with_keys(jax.tree.map(lambda x: x[chain], on_host), inputs))

        distinct = sorted(set(mine))
        results = dict(zip(distinct, _on_local_devices(run_one, distinct), strict=True))
        stacked = jax.tree.map(lambda *x: np.stack(x), *(_to_host(results[c]) for c in mine))
        if processes > 1:
            stacked = jax.tree.map(lambda x: x[:num_chains], _gather(stacked))
        return _with_keys(stacked, results[mine[0]])

    return run_all


def _gather(tree: Any) -> Any:
    """Concatenate over processes. A leaf may be boolean in some of them and integer in others."""
    leaves, structure = jax.tree.flatten(tree)
    flags = multihost_utils.process_allgather(np.array([x.dtype == bool for x in leaves]))
    integer = jax.dtypes.canonicalize_dtype(int)
    leaves = [
        x.astype(integer) if x.dtype == bool and not everywhere else x
        for x, everywhere in zip(leaves, flags.all(axis=0), strict=True)
    ]
    return jax.tree.unflatten(structure, multihost_utils.process_allgather(leaves, tiled=True))
