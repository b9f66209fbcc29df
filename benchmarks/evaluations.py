"""Count the density evaluations of SFS's fit. A callback in the model would spoil the timing."""

import contextlib
from unittest import mock

from numpyro_sfs.warmup import anneal, climb, moves, pilot, refine, scout, start, walkers


@contextlib.contextmanager
def counting_warmup():
    """A list that gains an entry for each batch of points that the fit evaluates."""
    counts, evaluate_block = [], walkers.evaluate_block

    def counted_block(density, points):
        counts.append(len(points))
        return evaluate_block(density, points)

    def counted_move(stream, density, reference, positions, tuning, with_corrector, evenness):
        each = tuning.num_steps * (moves.NUM_PARTICLES + 1)
        if with_corrector and density.differentiable:
            each += int(moves.num_gradients_for(tuning.step_size))
        counts.append(len(positions) * int(each))
        return moves.move(stream, density, reference, positions, tuning, with_corrector, evenness)

    with contextlib.ExitStack() as patches:
        for module in (anneal, pilot, refine):
            patches.enter_context(mock.patch.object(module, "move", counted_move))
        for module in (climb, scout, start, walkers):
            patches.enter_context(mock.patch.object(module, "evaluate_block", counted_block))
        yield counts
