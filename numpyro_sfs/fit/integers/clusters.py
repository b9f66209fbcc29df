"""Group walkers by whether local moves could have taken one to where another is."""

import numpy as np

# Modes along no axis, such as those of a magnet, show along the main axes of the walkers' means.
_NUM_AXES = 3
# A whole coordinate that seldom changes counts as having this sd on those axes.
_LEAST_SD = 0.3


def _with_main_axes(paths: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    scaled = paths / (np.maximum(paths.std(axis=(0, 1)), _LEAST_SD * is_whole) + 1e-30)
    means = scaled.mean(axis=1)
    axes = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[2][:_NUM_AXES]
    return np.dstack([paths, scaled @ axes.T])


def _one_side(paths: np.ndarray) -> np.ndarray | None:
    """The walkers below the clearest gap that none has entered, if it is wider than either side."""
    lows, highs = paths.min(axis=1), paths.max(axis=1)
    order = np.argsort(lows, axis=0)
    lows, highs = (np.take_along_axis(x, order, 0) for x in (lows, highs))
    gaps = lows[1:] - np.maximum.accumulate(highs, axis=0)[:-1]
    best, side = 1.0, None
    for column in np.flatnonzero((gaps > 0).any(axis=0)):
        place = gaps[:, column].argmax()
        parts = np.split(paths[order[:, column], :, column], [place + 1])
        if (
            clarity := gaps[place, column]
            / (min(x.std() for x in parts) + max(x.std() for x in parts) / 2 + 1e-30)
        ) > best:
            best, side = clarity, np.isin(np.arange(len(paths)), order[: place + 1, column])
    return side


def clusters_of(paths: np.ndarray, is_whole: np.ndarray) -> list[np.ndarray]:
    """The numbers of the walkers in each, from positions of shape (walker, stop, d)."""
    done, left = [], [np.arange(len(paths))]
    while left:
        own = left.pop()
        side = _one_side(_with_main_axes(paths[own], is_whole)) if len(own) > 1 else None
        if side is None:
            done.append(own)
        else:
            left += [own[side], own[~side]]
    return done


def rough_log_mass(paths: np.ndarray, values: np.ndarray, is_whole: np.ndarray) -> float:
    """Up to a constant, and as if the coordinates were independent."""
    sds = paths.std(axis=(0, 1))
    return float(values.mean() + np.log(sds + 0.25 * is_whole + 1e-30).sum())
