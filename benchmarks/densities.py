"""NumPy densities of every kind that the search is meant for, in families with a size and a seed.

Each integrates to one, has a gradient, and can be drawn from exactly. The prior that the search
starts from is standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

_LOG_ROOT = np.log(2 * np.pi) / 2


class Shape(NamedTuple):
    """The form of one mode, at the origin and at unit scale. Coordinates are on the last axis."""

    at: Callable  # points in, log densities and gradients out
    from_normals: Callable  # standard normal points in, exact draws out


def _normal(z):
    return -np.einsum("...i,...i", z, z) / 2 - z.shape[-1] * _LOG_ROOT, -z


NORMAL = Shape(_normal, lambda z: z)


def banana(bend=1.0):
    """Every second coordinate follows a parabola of the one before."""

    def moved(z, sign):
        z = z.copy()
        z[..., 1::2] += sign * bend * (z[..., ::2] ** 2 - 1)
        return z

    def at(z):
        values, scores = _normal(moved(z, -1))
        scores[..., ::2] -= 2 * bend * z[..., ::2] * scores[..., 1::2]
        return values, scores

    return Shape(at, lambda z: moved(z, 1))


def funnel(slope):
    """The first coordinate sets the log scale of all the others, as in a centred hierarchy."""

    def at(z):
        log_scale = np.clip(slope * z[..., :1], -100, 100)
        straight = np.concatenate([z[..., :1], z[..., 1:] * np.exp(-log_scale)], axis=-1)
        values, scores = _normal(straight)
        scores[..., 0] += slope * (straight[..., 1:] ** 2 - 1).sum(axis=-1)
        scores[..., 1:] *= np.exp(-log_scale)
        return values - (z.shape[-1] - 1) * log_scale[..., 0], scores

    return Shape(at, lambda z: np.c_[z[:, 0], z[:, 1:] * np.exp(slope * z[:, :1])])


def ring(width, pull=2.0):
    """Each pair of coordinates lies on a thin circle, with more mass on one side."""
    constant = np.log(2 * np.pi * special.i0(pull) * width) + _LOG_ROOT

    def at(z):
        pairs = z[..., ::2] + 1j * z[..., 1::2]
        radii = np.abs(pairs) + 1e-12
        units, off = pairs / radii, (radii - 1) / width
        values = pull * units.real - off**2 / 2 - np.log(radii) - constant
        scores = units * (-off / width - (1 + 1j * pull * units.imag) / radii)
        return values.sum(axis=-1), np.stack([scores.real, scores.imag], -1).reshape(z.shape)

    def from_normals(z):
        grid = np.linspace(-np.pi, np.pi, 2001)
        angles = np.interp(special.ndtr(z[:, ::2]), stats.vonmises.cdf(grid, pull), grid)
        circle = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        return ((1 + width * z[:, 1::2, None]) * circle).reshape(z.shape)

    return Shape(at, from_normals)


def _in_the_first_coordinate(at_first, quantile):
    def at(z):
        (values, scores), (value, score) = _normal(z[..., 1:]), at_first(z[..., 0])
        return values + value, np.concatenate([score[..., None], scores], axis=-1)

    return Shape(at, lambda z: np.c_[quantile(special.ndtr(z[:, 0])), z[:, 1:]])


def _stairs(x):
    cell = -np.abs(np.floor(x) + 0.5)
    return np.log(special.ndtr(cell + 0.5) - special.ndtr(cell - 0.5)), np.zeros_like(x)


_EDGES = np.arange(-8.0, 9.0)
# As a change point: flat between steps, so its gradient shows nothing.
STAIRS = _in_the_first_coordinate(_stairs, lambda u: np.interp(u, special.ndtr(_EDGES), _EDGES))
# As a mode against a bound, in unconstrained coordinates: a wall, and a long tail.
WALL = _in_the_first_coordinate(lambda x: (x - np.exp(x), 1 - np.exp(x)), stats.gumbel_l.ppf)
# As a constraint that the likelihood enforces: the density is highest against minus infinity.
CUT = _in_the_first_coordinate(
    lambda x: (stats.halfnorm.logpdf(x), -x), lambda u: stats.halfnorm.ppf(u)
)
STUDENT = Shape(
    lambda z: (
        (np.log(3 / 8) - 2.5 * np.log1p(z**2 / 4)).sum(axis=-1),
        -5 * z / (4 + z**2),
    ),
    lambda z: stats.t.ppf(special.ndtr(z), 4),
)


class Modes(NamedTuple):
    """A mixture of one shape."""

    shape: Shape
    centres: np.ndarray  # (mode, coordinate)
    sds: np.ndarray  # broadcasts to that
    weights: np.ndarray
    reach: np.ndarray | float = np.inf  # in its own sds: past this no slope leads to a mode

    @property
    def dimension(self):
        return self.centres.shape[1]

    def at(self, x):
        sds = np.broadcast_to(self.sds, self.centres.shape)[:, None]
        z = (x - self.centres[:, None]) / sds
        terms, scores = self.shape.at(z)
        terms = terms + np.log(self.weights)[:, None] - np.log(sds).sum(axis=-1)
        if np.isfinite(self.reach).any():
            terms[(z**2).sum(axis=-1) > self.reach[:, None] ** 2] = -np.inf
        top = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - top, -100)) * (terms > top - 100)
        total = shares.sum(axis=0)
        scores = np.einsum("kn,knd->nd", shares / total, np.nan_to_num(scores / sds, copy=False))
        return np.where(np.isfinite(top), top + np.log(total), -np.inf), scores

    def draws_by_mode(self, rng, size):
        """Exact draws from each mode that has a thousandth of the mass or more."""
        sds = np.broadcast_to(self.sds, self.centres.shape)
        return [
            self.centres[k]
            + sds[k] * self.shape.from_normals(rng.standard_normal((size, self.dimension)))
            for k in np.flatnonzero(self.weights > 1e-3)
        ]


class Halves(NamedTuple):
    """One mode where the last coordinate is negative, and another where it is positive."""

    below: Modes
    above: Modes

    @property
    def dimension(self):
        return self.below.dimension

    def at(self, x):
        is_below, (below, above) = x[:, -1:] < 0, (part.at(x) for part in self)
        return np.where(is_below[:, 0], below[0], above[0]), np.where(is_below, below[1], above[1])

    def draws_by_mode(self, rng, size):
        return [draws for part in self for draws in part.draws_by_mode(rng, size)]


class Blocks(NamedTuple):
    """Coordinates that each choose between two modes. With `shift` zero, they are signs."""

    dimension: int
    shift: float

    @property
    def _one(self):
        sds = np.array([[0.1], [0.1 * np.exp(-self.shift)]])
        return Modes(NORMAL, np.array([[-1.0], [1.0 - self.shift]]), sds, np.full(2, 0.5))

    def at(self, x):
        values, scores = self._one.at(x.reshape(-1, 1))
        return values.reshape(x.shape).sum(axis=1), scores.reshape(x.shape)

    def draws_by_mode(self, rng, size):
        """For each choice of each coordinate, draws in which the others choose freely."""
        sides = np.reshape(self._one.draws_by_mode(rng, size * self.dimension), (2, size, -1))
        free = np.where(rng.random(sides[0].shape) < 0.5, *sides)
        return [np.where(axis, side, free) for axis in np.eye(self.dimension) for side in sides]


class Beside(NamedTuple):
    """Independent densities on separate coordinates. `turn` is a mirror that mixes them all."""

    parts: tuple
    turn: np.ndarray | None = None

    @property
    def dimension(self):
        return sum(part.dimension for part in self.parts)

    def _turned(self, x):
        return x if self.turn is None else x - 2 * np.outer(x @ self.turn, self.turn)

    def at(self, x):
        columns = np.split(self._turned(x), np.cumsum([p.dimension for p in self.parts])[:-1], 1)
        values, scores = zip(
            *(p.at(y) for p, y in zip(self.parts, columns, strict=True)), strict=True
        )
        return sum(values), self._turned(np.hstack(scores))

    def draws_by_mode(self, rng, size):
        """For each mode of each part that has several, draws in which the others choose freely."""
        each = [part.draws_by_mode(rng, size) for part in self.parts]
        weights = [part.weights[part.weights > 1e-3] for part in self.parts]
        free = [
            np.array(own)[rng.choice(len(own), size, p=w / w.sum()), np.arange(size)]
            for own, w in zip(each, weights, strict=True)
        ]
        return [
            self._turned(np.hstack([*free[:i], draws, *free[i + 1 :]]))
            for i, own in enumerate(each)
            for draws in own * (len(own) > 1)
        ]


class Corner(NamedTuple):
    """One mode, and another whose basin lies beyond a plane."""

    near: Modes
    far: Modes
    normal: np.ndarray
    distance: float

    @property
    def dimension(self):
        return self.near.dimension

    def at(self, x):
        is_far, near, far = (x @ self.normal > self.distance), self.near.at(x), self.far.at(x)
        return np.where(is_far, far[0], near[0]), np.where(is_far[:, None], far[1], near[1])

    def draws_by_mode(self, rng, size):
        return self.near.draws_by_mode(rng, size) + self.far.draws_by_mode(rng, size)


class Spoilt(NamedTuple):
    """A density whose values are flawed, as a real likelihood's are, but not so as to move mass."""

    density: Modes | Beside
    change: Callable  # points and values in, values out

    @property
    def dimension(self):
        return self.density.dimension

    def at(self, x):
        values, scores = self.density.at(x)
        return self.change(x, values), scores

    def draws_by_mode(self, rng, size):
        return self.density.draws_by_mode(rng, size)


def noisy(density, sd):
    """As from an adaptive solver: one value at a point, and an unrelated one at the next float."""
    phases = 1e9 * np.sqrt(np.arange(2, density.dimension + 2))
    return Spoilt(density, lambda x, values: values + sd * 2**0.5 * np.sin(x @ phases))


def rounded(density, size):
    """As a float32 sum of this size would leave it."""
    return Spoilt(density, lambda _, values: (values - size).astype("f4").astype(float) + size)


def floored(rng, density, share):
    """This share of the prior is flat, as where a failure is answered with a low number."""
    floor = np.quantile(density.at(rng.standard_normal((1000, density.dimension)))[0], share)
    return Spoilt(density, lambda _, values: np.maximum(values, floor))


def turned(rng, modes):
    """With the modes' own axes along none of the coordinates."""
    way = rng.standard_normal(modes.dimension)
    return Beside((modes,), way / np.linalg.norm(way))


def _shares(count):
    return np.arange(count, 2 * count) / np.arange(count, 2 * count).sum()


def scattered(rng, dimension, count, shape=NORMAL, sd=0.05):
    """Modes all over the prior, whose sds differ by up to a factor of two."""
    places = stats.qmc.LatinHypercube(dimension, seed=rng).random(count)
    sds = sd * 2 ** rng.uniform(-0.5, 0.5, (count, dimension))
    return Modes(shape, special.ndtri(0.05 + 0.9 * places), sds, _shares(count))


def opposite(rng, dimension, shape=NORMAL, sd=0.15, narrower=1.0, weight=0.5):
    """Two modes on opposite sides of the prior. The second has this weight, and may be narrower."""
    side = rng.choice([-0.8, 0.8], dimension)
    sds = np.array([[sd], [sd / narrower]])
    return Modes(shape, np.array([side, -side]), sds, np.array([1 - weight, weight]))


def unlike(rng, dimension, shape):
    """A Gaussian mode and one of another shape, each with half of the prior as its basin."""
    below, above = rng.normal(0, 0.3, (2, 1, dimension))
    below[0, -1], above[0, -1], sd, half = -1, 1, np.array(0.08), np.full(1, 0.5)
    return Halves(Modes(NORMAL, below, sd, half), Modes(shape, above, sd, half))


def single(rng, dimension, shape, sd=0.3, distance=0.5):
    return Modes(shape, rng.choice([-distance, distance], (1, dimension)), np.array(sd), np.ones(1))


def needle(rng, dimension, basin):
    """Half of the mass is in a mode to which a slope leads from only this share of the prior."""
    side = rng.choice([-0.7, 0.7], dimension)
    volume = basin / np.exp(_normal(side)[0])
    radius = (volume * special.gamma(dimension / 2 + 1)) ** (1 / dimension) / np.sqrt(np.pi)
    sds, reach = np.array([[0.2], [radius / 6]]), np.array([np.inf, 6])
    return Modes(NORMAL, np.array([side, -side]), sds, np.full(2, 0.5), reach)


def spike(rng, dimension, narrower):
    """A tenth of the mass is in a spike, one sd from the centre of a broad mode."""
    centre, way = rng.normal(0, 0.5, dimension), rng.standard_normal(dimension)
    centres = np.array([centre, centre + 0.1 * way / np.linalg.norm(way)])
    return Modes(NORMAL, centres, np.array([[0.1], [0.1 / narrower]]), np.array([0.9, 0.1]))


def neighbours(rng, dimension):
    """Two modes close together, of which the wider draws in nearly every path from the prior."""
    centre, way = rng.normal(0, 0.5, dimension), rng.standard_normal(dimension)
    centres = np.array([centre, centre + 0.1 * way / np.linalg.norm(way)])
    return Modes(NORMAL, centres, np.array([[0.01], [0.005]]), np.full(2, 0.5))


def aliases(rng, dimension, count):
    """As a periodogram: many narrow peaks along one axis, of which three hold the mass."""
    centres = np.tile(rng.normal(0, 0.5, dimension), (count, 1))
    centres[:, 0] = np.linspace(-2, 2, count) + rng.uniform(-1, 1, count) / count
    weights = np.exp(-rng.uniform(15, 60, count))
    weights[rng.choice(count, 3, replace=False)] = 0.6, 0.3, 0.1
    return Modes(NORMAL, centres, np.r_[0.1 / count, [0.1] * (dimension - 1)], weights)


def in_a_hierarchy(rng, dimension, modes):
    """Some modes in the first coordinates, and a funnel in all the others."""
    return Beside((modes, single(rng, dimension - modes.dimension, funnel(0.3))))


def along_no_axis(rng, dimension):
    """Two thin modes in a funnel, which differ in a sum of all the coordinates and in no one."""
    pair = Modes(NORMAL, np.array([[-2.0], [2.0]]), np.array(0.05), np.array([0.3, 0.7]))
    turn = np.eye(dimension)[0] - rng.choice([-1, 1], dimension) / dimension**0.5
    return Beside(
        (pair, single(rng, dimension - 1, funnel(0.25), 0.7, 0.0)), turn / np.linalg.norm(turn)
    )


def corner(rng, dimension, shape, basin):
    """Half of the mass is in a mode whose basin is this share of the prior, and along no axis."""
    normal, distance = rng.choice([-1, 1], dimension) / dimension**0.5, special.ndtri(1 - basin)
    near, far = (
        Modes(shape, x * normal[None], np.array(0.08), np.full(1, 0.5)) for x in (-1, distance + 1)
    )
    return Corner(near, far, normal, distance)


def embedded(rng, dimension, count, shape):
    """Modes that differ in the last coordinate only."""
    centres = np.tile(rng.normal(0, 0.3, dimension), (count, 1))
    centres[:, -1] = np.linspace(-1.2, 1.2, count)
    return Modes(shape, centres, np.r_[[0.3] * (dimension - 1), 0.02], _shares(count))
