"""A reference that is a product of small mixtures, one for each block of coordinates.

It has room for the millions of modes that blocks make by choosing theirs independently.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.proposals.reference import Gaussian, log_sum
from numpyro_sfs.proposals.scales import DenseScale


class Block(NamedTuple):
    """A Gaussian mixture on a few coordinates."""

    coordinates: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # lower triangles

    def log_terms(self, values: np.ndarray) -> np.ndarray:
        """The log of weight times density, of shape (components, points)."""
        whitened = np.linalg.inv(self.factors) @ (values.T - self.means[..., None])
        return self.log_peaks[:, None] - (whitened**2).sum(axis=1) / 2

    @property
    def log_peaks(self) -> np.ndarray:
        """The terms at the components' own means."""
        sds = np.diagonal(self.factors, axis1=1, axis2=2)
        return self.log_weights - np.log(math.sqrt(2 * math.pi) * sds).sum(axis=1)

    def components(self) -> list[Gaussian]:
        """Each on the block's own coordinates."""
        return [
            Gaussian(mean, DenseScale(root, np.linalg.inv(root), np.log(np.diag(root)).sum()))
            for mean, root in zip(self.means, self.factors, strict=True)
        ]


class Product(NamedTuple):
    """Blocks stacked along the first axis, and padded with zeros to one width."""

    coordinates: Any  # (block, width)
    places: Any  # where each coordinate is in that array, flattened
    log_weights: Any  # (block, component)
    log_peaks: Any
    means: Any  # (block, component, width)
    factors: Any
    inverses: Any

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "Product":
        """From blocks with equally many components, which share out all the coordinates."""
        sizes = np.array([len(block.coordinates) for block in blocks])

        def stacked(arrays: list[np.ndarray], axes: int) -> np.ndarray:
            pads = (
                [(0, 0)] * (x.ndim - axes) + [(0, sizes.max() - x.shape[-1])] * axes for x in arrays
            )
            return np.stack(list(map(np.pad, arrays, pads)))

        coordinates, log_weights, means, factors = map(list, zip(*blocks, strict=True))
        used = np.flatnonzero(np.arange(sizes.max()) < sizes[:, None])
        return cls(
            stacked(coordinates, 1),
            used[np.argsort(np.concatenate(coordinates))],
            np.stack(log_weights),
            np.stack([block.log_peaks for block in blocks]),
            stacked(means, 1),
            stacked(factors, 2),
            stacked(list(map(np.linalg.inv, factors)), 2),
        )

    @property
    def owners(self) -> Any:
        """The block of each coordinate."""
        return self.places // self.coordinates.shape[1]

    def blocks(self) -> list[Block]:
        """The inverse of `of`."""
        return [
            Block(
                self.coordinates[b, :n],
                self.log_weights[b],
                self.means[b, :, :n],
                self.factors[b, :, :n, :n],
            )
            for b, n in enumerate(np.bincount(self.owners))
        ]

    def log_densities(self, values: Any, blocks: Any) -> Any:
        """Of some blocks, at values of shape (..., width). `blocks` broadcasts to (...)."""
        xp, offsets = values.__array_namespace__(), values[..., None, :] - self.means[blocks]
        radii = ((self.inverses[blocks] * offsets[..., None, :]).sum(axis=-1) ** 2).sum(axis=-1)
        return log_sum(xp.moveaxis(self.log_peaks[blocks] - xp.fmin(radii, 1e30) / 2, -1, 0))

    def log_density(self, points: Any) -> Any:
        """Of the product."""
        return self.log_densities(points[:, self.coordinates], slice(None)).sum(axis=-1)

    def color(self, blocks: Any, labels: Any, normals: Any) -> Any:
        """Values for some blocks, from a component of each and standard normal numbers."""
        spread = (self.factors[blocks, labels] * normals[..., None, :]).sum(axis=-1)
        return self.means[blocks, labels] + spread

    def joined(self, values: Any) -> Any:
        """Points, from values of shape (point, block, width)."""
        return values.reshape(len(values), -1)[:, self.places]
