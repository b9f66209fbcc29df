"""Several models of the same data, by their evidence."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.results.analysis import analyze, diagnose, log_evidence
from numpyro_sfs.results.observations import are_same


def _refuse_unlike(results: Mapping[Any, Any]) -> None:
    analyses = {name: analyze(result) for name, result in results.items()}
    for name, analysis in analyses.items():
        if analysis.evidence.improper_prior:
            raise ValueError(
                f"The model {name!r} has an improper prior, or one that PyMC has ordered and not "
                "normalised. So its evidence is defined only up to a constant, and gives no Bayes "
                "factor. Give every site a proper prior, and leave out the ordering."
            )
    unknown = []
    for first, second in itertools.combinations(analyses, 2):
        same = are_same(analyses[first].observations, analyses[second].observations)
        if same is False:
            raise ValueError(
                f"The models {first!r} and {second!r} were given different observations, so their "
                "evidences cannot be compared. Fit both to the same data, on the same scale."
            )
        unknown += [(first, second)] * (same is None)
    if bare := [name for name, analysis in analyses.items() if analysis.is_of_a_potential]:
        warn_caller(
            f"The runs {bare} are of a `potential_fn`, so neither their priors nor their data can "
            "be checked. The table means nothing unless all saw the same data, and each potential "
            "has proper priors, with every normalising constant and Jacobian."
        )
    elif unknown:
        warn_caller(
            f"Whether the models {unknown[0][0]!r} and {unknown[0][1]!r} saw the same data cannot "
            "be checked, since a model has a `factor`. The table means nothing unless they did."
        )


def compare_evidence(results: Mapping[Any, Any]) -> pd.DataFrame:
    """A table of several models of the same data, the best first.

    Its columns are the log evidence, the log Bayes factor against the best model, and the posterior
    probability if all are equally likely beforehand, each with its standard error; and the codes
    of any warnings, which are raised too.

    Raises `ValueError` if a prior is improper, or if the runs observed different numbers.

    Args:
        results: For each model's name, its run, as for `log_evidence`.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise ValueError(
            'Give two or more runs by name, as in `compare_evidence({"line": a, "curve": b})`.'
        )
    _refuse_unlike(results)
    found = [log_evidence(result) for result in results.values()]
    values, errors = np.array([(evidence.value, evidence.se) for evidence in found]).T
    best, shares = values.argmax(), softmax(values)
    # To first order, each error moves every probability.
    slopes = shares[:, None] * (np.eye(len(shares)) - shares)
    table = {
        "log_evidence": values,
        "log_evidence_se": errors,
        "log_bayes_factor": values - values[best],
        "log_bayes_factor_se": np.hypot(errors, errors[best]) * (np.arange(len(found)) != best),
        "probability": shares,
        "probability_se": np.linalg.norm(slopes * errors, axis=1),
        "warnings": [
            ", ".join(finding.code for finding in diagnose(result, evidence=True))
            for result in results.values()
        ],
    }
    return pd.DataFrame(table, list(results)).sort_values("log_evidence", ascending=False)
