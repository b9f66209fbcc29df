"""The modes of a run on a `Product`: each block's own, from its mixture and the density."""

import numpy as np

from numpyro_sfs.proposals.product import Block
from numpyro_sfs.run.record import Run
from numpyro_sfs.separation.passes import component_modes


def _components_at(block: Block, points: np.ndarray) -> np.ndarray:
    # The last component is the wide one, which stands for no mode.
    return block.log_terms(points[:, block.coordinates])[:-1].argmax(axis=0)


def _modes_of(block: Block, run: Run, draws: np.ndarray) -> np.ndarray:
    """For each component. One that was fitted to a clump makes a peak that the density lacks."""
    modes = component_modes(block)[:-1]
    held = modes[_components_at(block, draws)]
    # The other blocks are held where the rarest mode was seen, which gives it the best chance.
    anchor = draws[np.bincount(held)[held].argmin()]

    def log_density(values: np.ndarray) -> np.ndarray:
        points = np.tile(anchor, (len(values), 1))
        points[:, block.coordinates] = values
        return run.log_density(points)

    members = modes == np.unique(modes)[:, None]
    highest = np.where(members, block.log_peaks[:-1], -np.inf).argmax(axis=1)
    peaks = Block(block.coordinates, *(part[highest] for part in block[1:]))
    with np.errstate(invalid="ignore"):
        return component_modes(peaks, log_density)[members.argmax(axis=0)]


def label_blocks(run: Run, points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """An arbitrary number for the mode of each point in each block, of shape (point, block).

    The modes at the two ends of each of the `angles` are one.
    """
    product, draws = run.product, np.concatenate(run.positions).astype(float)
    assert product is not None
    labels = [
        _modes_of(block, run, draws)[_components_at(block, points)] for block in product.blocks()
    ]
    for index in angles:
        own, ends = labels[product.owners[index]], np.argsort(points[:, index])[[0, -1]]
        own[own == own[ends[0]]] = own[ends[1]]
    return np.stack(labels, axis=1)
