"""The modes of a run on a `Product`: each block's own, from its mixture."""

import itertools

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from numpyro_sfs.mixture.product import Block, Product
from numpyro_sfs.mixture.reference import log_sum
from numpyro_sfs.results.regions import MIN_DEPTH

# Where the line between two components is probed. A mixture is cheap, so finely.
_FRACTIONS = np.linspace(0, 1, 65)[:, None]


def _modes_of_components(block: Block) -> np.ndarray:
    """Components are joined from the highest pass down, by the rule for regions."""

    def heights(values: np.ndarray) -> np.ndarray:
        return log_sum(block.log_terms(values))

    summits, groups = heights(block.means), DisjointSet(range(len(block.means)))
    passes = {
        (a, b): heights(block.means[a] + _FRACTIONS * (block.means[b] - block.means[a])).min()
        for a, b in itertools.combinations(range(len(summits)), 2)
    }
    for pair in sorted(passes, key=passes.__getitem__, reverse=True):
        roots = [groups[k] for k in pair]
        if summits[roots].min() - passes[pair] < MIN_DEPTH:
            groups.merge(*roots)
            summits[groups[roots[0]]] = summits[roots].max()
    return np.array([groups[k] for k in range(len(summits))])


def label_blocks(product: Product, points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """An arbitrary number for the mode of each point in each block, of shape (point, block).

    The modes at the two ends of each of the `angles` are one.
    """
    # The last component is the wide one, which stands for no mode.
    labels = [
        _modes_of_components(block)[block.log_terms(points[:, block.coordinates])[:-1].argmax(0)]
        for block in product.blocks()
    ]
    for index in angles:
        own, ends = labels[product.owners[index]], np.argsort(points[:, index])[[0, -1]]
        own[own == own[ends[0]]] = own[ends[1]]
    return np.stack(labels, axis=1)
