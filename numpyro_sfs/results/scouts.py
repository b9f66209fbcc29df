"""How many scouts found each mode."""

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.run.record import Run


def count_scouts(run: Run, labels: np.ndarray) -> tuple[np.ndarray, int]:
    """For each mode, the scouts that found a component under it; and all that were sent."""
    counts, total, checks = np.zeros(labels.max() + 1, int), 0, run.warmup_checks
    # Chains that share a fit share its scouts, whatever their own ones added to it.
    first_means = [reference.means[0] for reference in run.references]
    fits = np.unique(first_means, axis=0, return_inverse=True)[1].ravel()
    for fit in np.unique(fits):
        chains = np.flatnonzero(fits == fit)
        reference, modes = run.references[chains[0]], labels[chains].ravel()
        terms = mixtures.log_terms(reference, np.concatenate(run.positions[chains]).astype(float))
        draws = np.zeros((reference.size, len(counts)), int)
        np.add.at(draws, (terms.argmax(axis=0), modes), 1)
        # A component stands for the mode that has most of its draws. A mode that is left with
        # none lies under a part of one.
        under = (draws == draws.max(axis=1, keepdims=True)) & (draws > 0)
        under |= ~under.any(axis=0) & (draws == draws.max(axis=0)) & (draws > 0)
        masks = checks["scouts"][chains[0], : reference.size, None]
        counts += np.bitwise_count(np.bitwise_or.reduce(masks * under, axis=0))
        total += int(checks["num_scouts"][chains[0]])
    return counts, total
