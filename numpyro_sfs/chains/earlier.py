"""What a run takes from an earlier one: a few of its draws, spread over all that it covered."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from numpyro_sfs.model.layout import named_sites

# As many as a mixture has peaks to give them to, in the usual dimensions.
_NUM_OFFERED = 64
# They are chosen from so many draws, and by so many of their coordinates.
_MAX_DRAWS, _MAX_COORDINATES = 16_000, 64


def _draws_in(result: Any) -> dict[str, np.ndarray]:
    if hasattr(result, "posterior"):
        return {name: np.concatenate(x.values) for name, x in result.posterior.data_vars.items()}
    if hasattr(result, "get_samples") and result.last_state is not None:
        return named_sites(result.get_samples())
    if isinstance(result, Mapping):
        draws = {name: np.asarray(values) for name, values in result.items()}
        if len(sizes := {x.shape[:1] for x in draws.values()}) == 1 and not sizes & {(), (0,)}:
            return draws
    raise TypeError(
        "`start_from` takes a finished `MCMC`, ArviZ's container, or a dictionary of equally many "
        f"draws of each site, along the first axis. This {type(result).__name__} is none of them."
    )


def _spread_rows(points: np.ndarray) -> list[int]:
    """Each is the farthest from all before it, so a light mode has as good a chance as any."""
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    rows, distances = [0], np.full(len(points), np.inf)
    while len(rows) < min(_NUM_OFFERED, len(points)):
        distances = np.minimum(distances, ((points - points[rows[-1]]) ** 2).sum(axis=1))
        rows.append(int(distances.argmax()))
    return rows


def offered_by(result: Any) -> dict[str, np.ndarray]:
    """The chosen draws of each site."""
    draws = {name: x for name, x in _draws_in(result).items() if x.dtype.kind in "biuf"}
    size = max(map(len, draws.values()), default=0)
    if size <= _NUM_OFFERED:
        return draws
    draws = {name: x[:: -(-size // _MAX_DRAWS)] for name, x in draws.items()}
    # The small sites are the ones that all rows of the data share, and that have the modes.
    flat = sorted((x.reshape(len(x), -1) for x in draws.values()), key=lambda x: x.shape[1])
    points = np.hstack([x[:, :_MAX_COORDINATES] for x in flat])[:, :_MAX_COORDINATES]
    rows = _spread_rows(np.nan_to_num(points.astype(float), posinf=0, neginf=0))
    return {name: x[rows] for name, x in draws.items()}
