"""Write a point x as a folded point y and the code c of a copy, so that one copy alone is fitted.

Folding draws c given x, with chances r(c | x) that favour the copy in which some keys are in order.
Then (y, c) has the density μ(x) r(c | x), and r(c | x) = w(y) for one smooth w. Unfolding a draw
from it gives a draw from μ, and both have one normalising constant. That holds for any maps at all.
They need be symmetries only for y's density to be alike in every copy, which makes it quick.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.relabelling import Relabelling
from numpyro_sfs.structure.seams import Seams

Group = Relabelling | Flips


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Symmetry:
    """Maps in the order in which they fold. No group changes the keys of an earlier one."""

    groups: tuple[Group, ...] = ()
    seams: Seams | None = None

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Symmetry":
        """The inverse of `to_dict`."""
        parts = [stored[f"group_{i}"] for i in range(len(stored.keys() - {"seams"}))]
        groups = tuple(Flips(**x) if "owners" in x else Relabelling(**x) for x in parts)
        return cls(groups, Seams(**stored["seams"]) if "seams" in stored else None)

    def to_dict(self) -> dict[str, Any]:
        """The plain dictionaries that a state holds."""
        stored = {f"group_{i}": group._asdict() for i, group in enumerate(self.groups)}
        return stored if self.seams is None else stored | {"seams": self.seams._asdict()}

    def __bool__(self) -> bool:
        return bool(self.groups) or self.seams is not None

    @property
    def size(self) -> int:
        """The length of a copy's code."""
        return sum(group.size for group in self.groups)

    def by_group(self, rows: Any) -> list[tuple[Group, Any]]:
        """Each group with its columns of some codes, or of the uniform numbers for them."""
        ends = np.cumsum([group.size for group in self.groups]).tolist()
        return [
            (group, None if rows is None else rows[..., end - group.size : end])
            for group, end in zip(self.groups, ends, strict=True)
        ]

    def identity(self, count: int) -> np.ndarray:
        """The canonical copy's code, in this many rows."""
        code = np.hstack([np.zeros(0, int), *(group.identity() for group in self.groups)])
        return np.tile(code, (count, 1))

    def fold(self, points: Any, uniforms: Any = None) -> tuple[Any, Any]:
        """Folded points and their codes: drawn with these numbers, or else the likeliest."""
        codes = [np.zeros((len(points), 0), np.int32)]
        for group, own in self.by_group(uniforms):
            points, code = group.fold(points, own)
            codes.append(code)
        copies = points.__array_namespace__().hstack(codes)
        return (points if self.seams is None else self.seams.fold(points)), copies

    def canonical(self, folded: Any) -> Any:
        """The canonical copy, in the model's own coordinates."""
        return folded if self.seams is None else self.seams.unfold(folded)

    def unfold(self, folded: Any, copies: Any) -> Any:
        """The inverse of `fold`."""
        points = self.canonical(folded)
        for group, own in reversed(self.by_group(copies)):
            points = group.unfold(points, own)
        return points

    def draw(self, uniforms: Any) -> Any:
        """Codes, from a law p(c) that roughly follows the mass of the copies."""
        codes = [group.draw(own) for group, own in self.by_group(uniforms)]
        return uniforms.__array_namespace__().hstack([np.zeros((len(uniforms), 0), int), *codes])

    def log_chance(self, copies: Any) -> Any:
        """log p(c)."""
        return sum(group.log_chance(own) for group, own in self.by_group(copies))

    def log_factor(self, folded: Any, copies: Any) -> Any:
        """What to add to log μ(x) for the density of (y, c), over p(c)."""
        points = self.canonical(folded)
        total = sum(group.log_share(points) for group in self.groups) - self.log_chance(copies)
        return total if self.seams is None else total + self.seams.log_slopes(folded).sum(axis=-1)

    def score(self, folded: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """That density's gradient in the canonical copy, from the gradient of log μ there."""
        points = self.canonical(folded)
        scores = scores + sum(group.share_score(points) for group in self.groups)
        return scores if self.seams is None else self.seams.score(folded, scores)
