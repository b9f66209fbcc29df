"""The modes of some sites, whatever the others do."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from numpyro_sfs.model.layout import scalar_columns
from numpyro_sfs.results.modes import Modes, summarize
from numpyro_sfs.results.names import as_among
from numpyro_sfs.results.regions import by_weight
from numpyro_sfs.separation.valleys import cut_at_valleys, spread_out

_FOLDED = "the draws are folded, so a row stands for a mode and all its copies"


def chosen_sites(known: dict[str, Any], names: str | Sequence[str], renaming: dict) -> dict:
    """Those that the user named, in either spelling."""
    names = [as_among(x, known, renaming) for x in ([names] if isinstance(names, str) else names)]
    if unknown := [name for name in names or [""] if name not in known]:
        raise ValueError(f"There is no site {unknown[0]!r}. Use some of {list(known)}.")
    return {name: known[name] for name in names}


def modes_of(
    whole: Modes, sites: dict[str, np.ndarray], discrete: dict[str, np.ndarray], has_copies: bool
) -> Modes:
    """From the folded (chain, draw, ...) draws of the chosen `sites`, and the run's own modes.

    `has_copies` says that folding has moved those draws.
    """
    columns = list(scalar_columns(sites, leading_axes=2).values())
    draws = np.stack([x.ravel() for x in columns], axis=1).astype(float)
    if not np.isfinite(draws).all():
        raise ValueError(f"Some draws of {list(sites)} are not finite. Choose other sites.")
    is_whole = np.array([x.dtype.kind in "biu" for x in columns]) | (draws % 1 == 0).all(axis=0)
    # The sampler sees a positive site in its logarithm, too.
    is_scale = ~is_whole & (draws > 0).all(axis=0)
    draws[:, is_scale] = np.log(draws[:, is_scale])
    labels = by_weight(cut_at_valleys(spread_out(draws, is_whole))[0]).reshape(whole.labels.shape)
    words = (
        f"only {', '.join(sites)} is looked at"
        if len(sites) == 1
        else f"only {', '.join(sites)} are looked at"
    )
    return dataclasses.replace(
        summarize(labels, sites, None, 0, discrete),
        structure=(words, *(*whole.structure, _FOLDED) * has_copies),
        search=whole.search,
        reach=whole.reach,
        effort=whole.effort,
        ordered_by=whole.ordered_by,
        _coords=whole._coords,
    )
