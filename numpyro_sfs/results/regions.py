"""Group draws into separated regions of mass.

Each draw is linked to the nearest higher one, if the density does not dip on the way. The trees
that result are joined by their passes, and the draws of all chains are grouped together.

Straight lines soon leave a region that is curved in many dimensions, so the links are budgeted.
Draws that they cannot join are grouped as the reference is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.mixtures import regions_at
from numpyro_sfs.fit.problem import CHEAP
from numpyro_sfs.fit.recipe import is_large
from numpyro_sfs.model.proper import log_window
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.run.record import Run
from numpyro_sfs.separation.chains import joined_by_crossings
from numpyro_sfs.separation.passes import MIN_DEPTH, Summits
from numpyro_sfs.separation.valleys import FEWEST_DRAWS, are_one_cloud, lie_amid
from numpyro_sfs.structure.seams import log_stretch

# Longer runs are thinned to this many draws, and the rest follow their nearest neighbour.
_MAX_VERTICES = 4000
# The time grows with their square, and in few dimensions this many for each trace any shape.
_VERTICES_PER_DIMENSION = 400
# There are fewer if a pair's bytes, in the distances and their copies, would pass the memory cap;
# or if one evaluation at each would take longer than this, a twentieth of a second.
_BYTES_PER_PAIR, _WORK = 12, 5e4 * CHEAP
# Where a link is probed. Uneven, so that no lattice of modes can lie under all of them.
_FRACTIONS = np.array([0.13, 0.31, 0.5, 0.71, 0.89])
# Links tried from each tree in one round. Rounds go on while they join anything.
_LINKS_PER_TREE = 24
# Within these rounds, and this many links for each vertex: a hundred modes need a third of them.
_MAX_ROUNDS, _LINKS_PER_VERTEX = 16, 6
# Rows of distances, and coordinates of probes, that are held in memory at once.
_ROWS, _COORDINATES = 256, 2**20
# A tree of this few draws may just lie far out in a tail, so it also tries the other summits.
_MAX_STRAYS = 3
# With more of the draws than this share left in such trees, the links have told nothing.
_STRAY_SHARE = 0.05
# The seam itself lies at infinity in unconstrained coordinates.
_OFF_THE_SEAM = 1 - 1e-4
# A costly model has this many vertices, and this many links from each tree: a few thousand calls.
_THRIFTY_VERTICES, _THRIFTY_LINKS = 160, 4


class Regions(NamedTuple):
    """The region of each draw."""

    labels: np.ndarray
    are_resolved: bool  # by the density between the draws, and not only by the reference


def _num_vertices(run: Run) -> int:
    target = run.target
    in_memory = math.sqrt(target.max_memory_mb * 2**20 / _BYTES_PER_PAIR)
    affordable = 0 if target.meter else _WORK / target.cost
    useful = min(_MAX_VERTICES, _VERTICES_PER_DIMENSION * run.positions.shape[2])
    return int(max(min(useful, in_memory, affordable), _THRIFTY_VERTICES))


class _Landscape:
    """Draws and component means, with the density at them and between them."""

    def __init__(self, run: Run, positions: np.ndarray, angles: np.ndarray) -> None:
        self.run, self.has_visitors = run, len(positions) > len(run.positions)
        chains, draws, d = positions.shape
        # Rows past the run's own chains borrow the reference of one of them.
        fits, distinct = np.resize(run.fit_of_chain, chains), np.unique(run.fit_of_chain)
        means = [run.references[fit].centres() for fit in distinct]
        # The means stand in for the summits, which draws in many dimensions never come near.
        self.points = np.concatenate([positions.reshape(-1, d), *means])
        self.chain = np.repeat([*fits, *distinct], [draws] * chains + [*map(len, means)])
        slots = [
            mixtures.log_terms(run.references[fit], own.astype(float), with_tails=True).argmax(
                axis=0
            )
            for fit, own in zip(fits, positions, strict=True)
        ]
        self.slot = np.concatenate(slots + [np.arange(len(m)) for m in means])
        self.is_draw = np.arange(len(self.points)) < chains * draws
        is_costly = run.target.density.is_costly or run.target.meter is not None
        self.links_per_tree = _THRIFTY_LINKS if is_costly else _LINKS_PER_TREE
        stride = -(-chains * draws // _num_vertices(run))
        # The first draw of each component is kept, so that thinning loses no light mode.
        firsts = np.unique(self.chain * len(self.points) + self.slot, return_index=True)[1]
        kept = ~self.is_draw | (np.arange(len(self.points)) % stride == 0)
        kept[firsts] = True
        self.vertices = np.flatnonzero(kept)
        self.circular = np.union1d(run.target.coordinates_of(run.target.sites.circular), angles)
        self.unwrapped = run.target.coordinates_of(run.target.sites.unwrapped)
        # Few vertices may still hold a hundred modes, each with its links to try.
        self.links_left = _LINKS_PER_VERTEX * len(self.vertices) + 3 * self.links_per_tree * len(
            firsts
        )
        self.heights = self._height(self.points[self.vertices])

    def _height(self, points: np.ndarray) -> np.ndarray:
        """The log density, taken on the circle for angles: their Jacobian would fake a valley."""
        stretch = log_stretch(points[:, self.circular]).sum(axis=1)
        window = log_window(points[:, self.unwrapped].astype(float), np).sum(axis=1)
        return np.maximum(self.run.log_density(points) - stretch - window, -1e30)

    def _between(self, a: np.ndarray, b: np.ndarray, fraction: float) -> np.ndarray:
        """Points on straight lines, which for angles go the short way round."""
        points = a + fraction * (b - a)
        start, end = (np.tanh(x[:, self.circular].astype(float) / 2) for x in (a, b))
        half_turns = (start + fraction * ((end - start + 1) % 2 - 1) + 1) % 2 - 1
        points[:, self.circular] = 2 * np.arctanh(half_turns * _OFF_THE_SEAM)
        turn = ((b - a)[:, self.unwrapped] + np.pi) % (2 * np.pi) - np.pi
        points[:, self.unwrapped] = a[:, self.unwrapped] + fraction * turn
        return points

    def distances(self) -> tuple[np.ndarray, np.ndarray]:
        """Squared distances between vertices, and the vertex nearest to every point.

        Each point measures in the whitened coordinates of its own component.
        """
        between = np.empty((len(self.vertices),) * 2, np.float32)
        nearest = np.empty(len(self.points), int)
        row_of = np.full(len(self.points), -1)
        row_of[self.vertices] = np.arange(len(self.vertices))
        for chain, slot in np.unique(np.c_[self.chain, self.slot], axis=0):
            component = self.run.references[chain].component(slot)
            others = component.whiten(self.points[self.vertices])
            members = np.flatnonzero((self.chain == chain) & (self.slot == slot))
            for part in np.array_split(members, -(-len(members) // _ROWS)):
                own = component.whiten(self.points[part])
                squares = (own**2).sum(1)[:, None] - 2 * own @ others.T + (others**2).sum(1)
                nearest[part] = squares.argmin(axis=1)
                is_vertex = row_of[part] >= 0
                between[row_of[part[is_vertex]]] = np.minimum(squares[is_vertex], 1e30)
        return between, np.where(row_of >= 0, row_of, nearest)

    def passes(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The lowest log density on the straight line between each pair of vertices."""
        lowest = np.minimum(self.heights[starts], self.heights[ends])
        size = _COORDINATES // self.points.shape[1]
        for rows in (slice(i, i + size) for i in range(0, len(starts), size)):
            a, b = (self.points[self.vertices[x[rows]]] for x in (starts, ends))
            for fraction in _FRACTIONS:
                lowest[rows] = np.minimum(lowest[rows], self._height(self._between(a, b, fraction)))
        return lowest

    def by_the_reference(self) -> np.ndarray:
        """For each draw, the region of the first chain's reference that it lies in."""
        return regions_at(self.run.references[0], self.points[self.is_draw].astype(float))[1]


def _shortest_links(
    distances: np.ndarray, is_inside: np.ndarray, is_high: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Their starts among some vertices and their ends among the rest, high ones if possible."""
    inside, outside = np.flatnonzero(is_inside), np.flatnonzero(~is_inside)
    block = distances[np.ix_(inside, outside)]
    block = np.where(is_high[inside, None] & is_high[outside], block, block + 1e30)
    count = min(count, block.size)
    shortest = np.argpartition(block, count - 1, axis=None)[:count]
    rows, columns = np.unravel_index(shortest, block.shape)
    return inside[rows], outside[columns]


def _join_trees(landscape: _Landscape, distances: np.ndarray, trees: Summits) -> bool:
    """Try the shortest untried links out of every tree. Returns whether any two were joined."""
    heights, d = landscape.heights, landscape.points.shape[1]
    roots = trees.roots
    if (roots == roots[0]).all():
        return False
    starts, ends = list[np.ndarray](), list[np.ndarray]()
    highest_first = np.argsort(-heights)
    tops = highest_first[np.sort(np.unique(roots[highest_first], return_index=True)[1])]
    # A round takes up to a third of what is left, since the next may have far fewer trees.
    each = max(landscape.links_left // (3 * len(tops)), 1)
    for root in np.unique(roots):
        inside = np.flatnonzero(roots == root)
        # A link is only of use between points that are nearly as high as this tree's summit.
        is_high = heights >= heights[inside].max() - MIN_DEPTH
        count = min(landscape.links_per_tree, each)
        start, end = _shortest_links(distances, roots == root, is_high, count)
        starts, ends = [*starts, start], [*ends, end]
        if len(inside) <= _MAX_STRAYS:
            # The component of a stray draw can be so broad that its nearest links cross valleys.
            others = tops[roots[tops] != root][:each]
            starts.append(np.full(len(others), inside[heights[inside].argmax()]))
            ends.append(others)
    start, end = np.concatenate(starts), np.concatenate(ends)
    distances[start, end], landscape.links_left = np.inf, landscape.links_left - len(start)
    # A few stray draws trace their region too coarsely for straight lines to stay inside it.
    return trees.join(np.c_[start, end], landscape.passes(start, end), slack=d + 3)


def _join_clouds(
    landscape: _Landscape, distances: np.ndarray, nearest: np.ndarray, roots: np.ndarray
) -> None:
    """Join, in place, trees that have no valley between their draws, and touch at a usual height.

    A density can rise without bound toward a wall. Its summits are then only the luckiest draws.
    """
    draws, owners = landscape.points[landscape.is_draw].astype(float), nearest[landscape.is_draw]
    heights = landscape.heights[owners]
    for root in np.argsort(np.bincount(roots[owners]), kind="stable"):
        labels = roots[owners]
        if (is_own := labels == root).all() or not is_own.any():
            continue
        own, usual = draws[is_own], np.median(heights[is_own])
        is_high, count = landscape.heights >= usual, landscape.links_per_tree
        # A few draws, however often repeated, can show neither a valley nor their usual height.
        are_few = len(np.unique(own, axis=0)) < FEWEST_DRAWS
        starts, ends = _shortest_links(distances, roots == root, is_high | are_few, count)
        for other in np.intersect1d(roots[ends], labels):
            links, is_theirs = roots[ends] == other, labels == other
            # A narrow mode within a broad one is far higher than all of that.
            is_level = np.median(heights[is_theirs]) < heights[is_own].max() + MIN_DEPTH
            if are_few:
                is_one = lie_amid(own, draws[is_theirs])
            elif is_one := is_level and are_one_cloud(own, draws[is_theirs]):
                is_one = landscape.passes(starts[links], ends[links]).max() >= usual
            if is_one:
                roots[roots == root] = other
                break


def _regions_of(landscape: _Landscape) -> Regions:
    """An arbitrary number for the region of each of its draws."""
    distances, nearest = landscape.distances()
    heights, everyone = landscape.heights, np.arange(len(landscape.heights))
    rank = np.argsort(np.argsort(heights))
    uphill = np.where(rank[:, None] < rank, distances, np.inf).argmin(axis=1)
    smooth = (rank[uphill] > rank) & (landscape.passes(everyone, uphill) > heights - MIN_DEPTH / 2)
    trees = Summits(heights)
    for vertex in everyone[smooth]:
        trees.merge(vertex, uphill[vertex])
    goes_on = True
    for _ in range(_MAX_ROUNDS):
        if not (landscape.links_left > 0 and (goes_on := _join_trees(landscape, distances, trees))):
            break
    roots = trees.roots
    sizes = np.bincount(roots)
    # A mode of the reference may have few draws, but it has a component of its own.
    is_stray = (sizes[roots] <= _MAX_STRAYS) & ~np.isin(
        roots, roots[~landscape.is_draw[landscape.vertices]]
    )
    if is_stray.mean() > _STRAY_SHARE or (goes_on and is_stray.any()):
        return Regions(landscape.by_the_reference(), False)
    # A few stray draws are no mode, and join the nearest other. Visitors stay where they are.
    is_stray &= not landscape.has_visitors
    roots[is_stray] = roots[~is_stray][distances[np.ix_(is_stray, ~is_stray)].argmin(axis=1)]
    if not is_large(landscape.points.shape[1]):
        _join_clouds(landscape, distances, nearest, roots)
    return Regions(roots[nearest[landscape.is_draw]], True)


def by_weight(groups: np.ndarray) -> np.ndarray:
    """The same groups, numbered from the largest down."""
    _, labels, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-counts, kind="stable"))[labels]


def label_regions(run: Run, angles: np.ndarray) -> Regions:
    """With labels of shape (chain, draw). `angles` are compared on the circle."""
    landscape, shape = _Landscape(run, run.positions, angles), run.positions.shape[:2]
    labels, are_resolved = _regions_of(landscape)
    if run.has(Nuts) and is_large(run.positions.shape[2]):
        components = landscape.slot[landscape.is_draw].reshape(shape)
        leaps = [plan.may_have_leapt(x) for plan, x in zip(run.plans, components, strict=True)]
        is_local = (run.fields["accept_prob"][:, 1:] == 0) & ~np.array(leaps)
        labels = joined_by_crossings(by_weight(labels).reshape(shape), is_local)
    return Regions(by_weight(labels.ravel()).reshape(shape), are_resolved)


def label_visitors(
    run: Run, labels: np.ndarray, visitors: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """For another sampler's draws, shaped like the run's, the run's label there, or -1 if none."""
    regions = _regions_of(_Landscape(run, np.concatenate([run.positions, visitors]), angles)).labels
    own, theirs = np.split(regions, 2)
    own_points, their_points = np.concatenate(run.positions), np.concatenate(visitors)
    result = np.full(len(theirs), -1)
    for region in np.intersect1d(own, theirs):
        # Visitors can join regions that the run alone keeps apart, so each asks a neighbour.
        hosts, guests = own_points[own == region], their_points[theirs == region]
        unit = hosts.std(axis=0) + np.finfo(hosts.dtype).eps
        nearest = KDTree(hosts / unit).query(np.clip(guests / unit, -1e30, 1e30))[1]
        result[theirs == region] = labels.ravel()[own == region][nearest]
    return result.reshape(labels.shape)
