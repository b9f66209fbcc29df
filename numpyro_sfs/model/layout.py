"""The correspondence between a pytree of arrays and one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Like `ravel_pytree`, but comparable, and made from shapes alone."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """The layout of a pytree of arrays or of shapes."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def dimension(self) -> int:
        """The length of the flat vector."""
        return sum(math.prod(shape) for shape in self.shapes)

    def tree_of_shapes(self) -> Any:
        """The pytree with each array's shape in its place."""
        return jax.tree.unflatten(self.structure, self.shapes)

    def indices(self) -> Any:
        """The pytree with each entry's place in the flat vector."""
        return self.unflatten(np.arange(self.dimension))

    def flatten(self, tree: Any) -> Array:
        """One vector of the default float type."""
        return jnp.concatenate([jnp.ravel(jnp.asarray(x, float)) for x in jax.tree.leaves(tree)])

    def unflatten(self, vector: Any) -> Any:
        """The inverse of `flatten`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        # The gradient of a split is one concatenation, where each slice's would be a whole vector.
        parts = (np if isinstance(vector, np.ndarray) else jnp).split(vector, ends[:-1])
        leaves = [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


def named_sites(samples: Any) -> dict[str, np.ndarray]:
    """Draws by name. Unnamed parameters of a potential function get the names that ArviZ gives."""
    if hasattr(samples, "_asdict"):
        samples = samples._asdict()
    if isinstance(samples, dict):
        paths = jax.tree.leaves_with_path(samples)
        return {
            jax.tree_util.keystr(p, simple=True, separator="."): np.asarray(x) for p, x in paths
        }
    return {f"Param:{i}": np.asarray(x) for i, x in enumerate(jax.tree.leaves(samples))}


def scalar_columns(sites: dict[str, np.ndarray], leading_axes: int) -> dict[str, np.ndarray]:
    """Each scalar of each site under a name such as `coef[2]`."""
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): values[(..., *index)]
        for name, values in sites.items()
        for index in np.ndindex(values.shape[leading_axes:])
    }
