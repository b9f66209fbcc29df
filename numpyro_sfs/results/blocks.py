"""The modes of a run on a `Product`: each block's own, from its mixture."""

import numpy as np

from numpyro_sfs.mixture.product import Product


def label_blocks(product: Product, points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """An arbitrary number for the mode of each point in each block, of shape (point, block).

    The modes at the two ends of each of the `angles` are one.
    """
    # The last component is the wide one, which stands for no mode.
    labels = [
        block.modes()[block.log_terms(points[:, block.coordinates])[:-1].argmax(0)]
        for block in product.blocks()
    ]
    for index in angles:
        own, ends = labels[product.owners[index]], np.argsort(points[:, index])[[0, -1]]
        own[own == own[ends[0]]] = own[ends[1]]
    return np.stack(labels, axis=1)
