"""The states that earlier releases stored, as plain arrays under the paths of `state.to_dict`."""

import numpy as np
import seeds
from montecarlo import ROOT, make

from numpyro_sfs import state

STORED = ROOT / "tests" / "stored"


def load_stored(name, version):
    nested = {}
    with np.load(STORED / f"{name}-format-{version}.npz") as arrays:
        for path, value in arrays.items():
            *parents, last = path.split("/")
            node = nested
            for parent in parents:
                node = node.setdefault(parent, {})
            node[last] = value
    return nested


def gone_on_from(name, version, kernel, *args, **options):
    """The run that goes on from it."""
    mcmc = make(kernel, **options)
    mcmc.post_warmup_state = state.from_dict(load_stored(name, version))
    mcmc.run(seeds.key(), *args)
    return mcmc
