"""The evidence, the modes and the doubts of a run: computed once, and kept in ArviZ's container."""

import dataclasses
import json
import weakref
from typing import Any, NamedTuple

import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.checks import draws
from numpyro_sfs.checks.findings import Finding, warn
from numpyro_sfs.results import evidence
from numpyro_sfs.results.evidence import Evidence
from numpyro_sfs.results.modes import Modes, summarize
from numpyro_sfs.results.regions import label_regions
from numpyro_sfs.results.run import named_sites, read
from numpyro_sfs.results.scouts import count_scouts
from numpyro_sfs.state import FORMAT_VERSION, check_format


def finding_attributes(found: list[Finding]) -> dict[str, Any]:
    """The attributes that every container has, even if its analysis failed."""
    return {
        "sfs_format_version": FORMAT_VERSION,
        "sfs_warnings": json.dumps([dataclasses.asdict(finding) for finding in found]),
    }


class Analysis(NamedTuple):
    """All that is concluded from a run."""

    evidence: Evidence
    modes: Modes
    findings: list[Finding]

    def as_attributes(self) -> dict[str, Any]:
        """What the labels do not hold, in types that NetCDF can store."""
        scouts = self.modes.scouts
        return finding_attributes(self.findings) | {
            "log_evidence": self.evidence.value,
            "log_evidence_se": self.evidence.se,
            "improper_prior": int(self.evidence.improper_prior),
            "mode_scouts": json.dumps([] if scouts is None else scouts.tolist()),
            "num_scouts": self.modes.num_scouts,
            "latent_sites": json.dumps(list(self.modes.locations)),
        }


# For each `MCMC`, the last state of the run that was analysed, and the analysis.
_latest: weakref.WeakKeyDictionary[MCMC, tuple[Any, Analysis]] = weakref.WeakKeyDictionary()


def _of_mcmc(mcmc: MCMC) -> Analysis:
    if isinstance(mcmc, MCMC) and mcmc in _latest and _latest[mcmc][0] is mcmc.last_state:
        return _latest[mcmc][1]
    run = read(mcmc)
    labels, by_chain = label_regions(run), evidence.by_chain(run)
    sites = named_sites(mcmc.get_samples(group_by_chain=True))
    if run.target.model is not None:
        sites = {name: x for name, x in sites.items() if name in mcmc.last_state.z}
    analysis = Analysis(
        evidence.combine(run, *by_chain),
        summarize(labels, sites, *count_scouts(run, labels)),
        draws.judge(run, labels, *by_chain),
    )
    _latest[mcmc] = mcmc.last_state, analysis
    return analysis


def _stored_findings(container: Any) -> list[Finding]:
    statistics = getattr(container, "sample_stats", None)
    if statistics is None or "sfs_format_version" not in statistics.attrs:
        raise ValueError(
            "This ArviZ container holds no SFS results. Make it with `to_inference_data(mcmc)` "
            "or `sample`, or pass the `MCMC` itself."
        )
    check_format(statistics.attrs["sfs_format_version"])
    stored = json.loads(statistics.attrs["sfs_warnings"])
    return [Finding(f["code"], f["message"], tuple(f["chains"])) for f in stored]


def _of_container(container: Any) -> Analysis:
    found, statistics = _stored_findings(container), container.sample_stats
    stored = statistics.attrs
    if "log_evidence" not in stored:
        raise ValueError(f"This run has no modes and no evidence. {found[0].message}")
    names = [name for name in json.loads(stored["latent_sites"]) if name in container.posterior]
    # Format 1 counted no scouts.
    scouts = json.loads(stored.get("mode_scouts", "[]")), int(stored.get("num_scouts", 0))
    sites = {name: container.posterior[name].values for name in names}
    return Analysis(
        Evidence(
            float(stored["log_evidence"]),
            float(stored["log_evidence_se"]),
            bool(stored["improper_prior"]),
        ),
        summarize(np.asarray(statistics["mode"].values), sites, *scouts),
        found,
    )


def analyze(result: Any) -> Analysis:
    """The analysis of an `MCMC` or of ArviZ's container."""
    return _of_container(result) if hasattr(result, "posterior") else _of_mcmc(result)


def log_evidence(result: Any) -> Evidence:
    """The log marginal likelihood, with its standard error.

    For a `potential_fn` it is the log of the integral of exp(-potential). Raises an `SFSWarning`
    for each doubt about the run.

    Args:
        result: A finished `MCMC` with an `SFS` kernel, or the container that `sample` or
            `to_inference_data` made of one.
    """
    analysis = analyze(result)
    warn(analysis.findings)
    return analysis.evidence


def modes(result: Any) -> Modes:
    """How many modes the draws show, and how much each weighs.

    A mode is a separated region of mass: a ring, a banana or a funnel is one. Raises an
    `SFSWarning` for each doubt about the run.

    Args:
        result: As for `log_evidence`.
    """
    analysis = analyze(result)
    warn(analysis.findings)
    return analysis.modes


def diagnose(result: Any) -> list[Finding]:
    """The doubts behind the run's `SFSWarning`s, as data. Raises no warning itself.

    Args:
        result: As for `log_evidence`.
    """
    if hasattr(result, "posterior"):
        return _stored_findings(result)
    return list(_of_mcmc(result).findings)
