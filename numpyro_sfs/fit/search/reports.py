"""What a scout brings back: where its work ended. It draws no conclusions, which `table.py` does.

A report is of the whole posterior, so it can be read again in one copy if a symmetry is found.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.folding import FoldedProblem
from numpyro_sfs.fit.numerics.em import cluster, frame_of
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.proposals.reference import Reference


class Scanned(NamedTuple):
    """What a scan has seen of its lines."""

    num_points: int  # in the coarsest of their grids
    duals: np.ndarray  # a row for each line, which gives a point's place on it
    shares: np.ndarray  # of the mass, roughly, at each optimum
    rounds: list[np.ndarray]  # where each round's ascents ended, however low; its origin's first


class Optima(NamedTuple):
    """The ends of independent local optimisations."""

    positions: np.ndarray
    values: np.ndarray
    sds: np.ndarray  # a rough width of the peak there, for each coordinate
    has_converged: np.ndarray  # not so if an ascent had no gradient, or was ended early
    lenders: np.ndarray  # the scout that had been at each start, and gets the credit; or -1
    # Gives a problem the gradients that a Laplace fit needs, if it has none of its own.
    differentiate: Callable[[Problem], Problem] | None = None
    scanned: Scanned | None = None  # if they are the ends of a scan
    num_from_prior: int = 0  # of the starts: those that were plain draws from it

    def take(self, rows: np.ndarray) -> "Optima":
        """Some of them."""
        positions, values, sds, has_converged, lenders = (part[rows] for part in self[:5])
        return Optima(positions, values, sds, has_converged, lenders, *self[5:])

    def folded(self, problem: FoldedProblem, rng: np.random.Generator) -> "Optima":
        """In one copy."""
        positions, values, _ = problem.fold(rng, self.positions, self.values)
        return self._replace(
            positions=positions, values=np.where(self.values > -np.inf, values, -np.inf)
        )


class Population(NamedTuple):
    """Equally weighted walkers that share their luck, as those of tempering do."""

    walkers: Points
    is_finished: bool  # they follow the target itself, and not yet a hotter density
    log_z: float  # a rough estimate of their density's normalising constant
    clusters: Reference
    jump_rate: float  # how often a draw from the clusters was accepted
    history: np.ndarray  # positions from all temperatures alike

    @property
    def positions(self) -> np.ndarray:
        """Those of the walkers."""
        return self.walkers.positions

    def folded(self, problem: FoldedProblem, rng: np.random.Generator) -> "Population":
        """In one copy, where the walkers are clustered anew."""
        walkers = problem.fold(rng, self.walkers.positions, self.walkers.values)
        weights = np.full(walkers.size, 1 / walkers.size)
        frame = frame_of(walkers.positions, weights)
        clusters = cluster(rng, frame, walkers.positions, weights, self.clusters.size)
        return self._replace(walkers=walkers, clusters=clusters)


class Chains(NamedTuple):
    """The last states of independent Markov chains."""

    records: list[Points]  # each has one point of every chain
    lenders: np.ndarray | None = None  # see `Optima`
    num_from_prior: int = 0

    @classmethod
    def joined(cls, parts: list["Chains"]) -> "Chains":
        """All the chains of several reports, as far back as the shortest goes."""
        length = min(len(part.records) for part in parts)
        return cls([Points.joined([part.records[i] for part in parts]) for i in range(-length, 0)])

    @property
    def positions(self) -> np.ndarray:
        """The very last."""
        return self.records[-1].positions

    def folded(self, problem: FoldedProblem, rng: np.random.Generator) -> "Chains":
        """In one copy."""
        return Chains([problem.fold(rng, x.positions, x.values) for x in self.records])

    def settled(self, chains: np.ndarray | list[int]) -> Points:
        """The records of the better half of some chains. Others may still be leaving a neck."""
        own = [record.take(chains) for record in self.records]
        # The log of the mass around each chain: its height, times the volume its gradients show.
        widths = (np.mean([record.scores**2 for record in own], axis=0) + 1e-300) ** -0.5
        masses = np.mean([record.values for record in own], axis=0) + np.log(widths).sum(axis=1)
        better = np.argsort(-masses)[: (len(chains) + 1) // 2]
        return Points.joined([record.take(better) for record in own])


Report = Optima | Population | Chains
