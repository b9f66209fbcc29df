"""The evidence, the modes and the doubts of a run: computed once, and kept in ArviZ's container."""

import dataclasses
import json
import weakref
from typing import Any

import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.checks import draws
from numpyro_sfs.checks.evidence import judge_agreement, judge_bridge, judge_error
from numpyro_sfs.checks.findings import Finding, warn
from numpyro_sfs.checks.record import Run
from numpyro_sfs.results import evidence
from numpyro_sfs.results.evidence import Evidence
from numpyro_sfs.results.modes import Modes, summarize
from numpyro_sfs.results.regions import label_regions
from numpyro_sfs.results.run import named_sites, read
from numpyro_sfs.results.scouts import count_scouts
from numpyro_sfs.state import FORMAT_VERSION, check_format


def _to_json(found: list[Finding]) -> str:
    return json.dumps([dataclasses.asdict(finding) for finding in found])


def _from_json(text: str) -> list[Finding]:
    return [Finding(f["code"], f["message"], tuple(f["chains"])) for f in json.loads(text)]


def finding_attributes(found: list[Finding]) -> dict[str, Any]:
    """The attributes that every container has, even if its analysis failed."""
    return {"sfs_format_version": FORMAT_VERSION, "sfs_warnings": _to_json(found)}


@dataclasses.dataclass
class Analysis:
    """All that is concluded from a run."""

    modes: Modes
    findings: list[Finding]
    evidence: Evidence
    evidence_findings: list[Finding]  # doubts that do not concern the draws
    unannealed: Run | None = None  # the run, while its evidence can still be improved

    def improve_evidence(self) -> None:
        """Do the work that was left until someone asks."""
        if self.unannealed is not None:
            self.evidence, self.unannealed = evidence.by_annealing(self.unannealed), None
            self.evidence_findings = judge_error(self.evidence.se)

    def store_in(self, container: Any) -> None:
        """Write what the labels do not hold, in types that NetCDF can store."""
        scouts = self.modes.scouts
        container.sample_stats.attrs.update(
            finding_attributes(self.findings),
            log_evidence=self.evidence.value,
            log_evidence_se=self.evidence.se,
            improper_prior=int(self.evidence.improper_prior),
            evidence_warnings=_to_json(self.evidence_findings),
            mode_scouts=json.dumps([] if scouts is None else scouts.tolist()),
            num_scouts=self.modes.num_scouts,
            latent_sites=json.dumps(list(self.modes.locations)),
        )
        if self.unannealed is not None:
            _improvable[id(container)] = self
            weakref.finalize(container, _improvable.pop, id(container), None)


# For each `MCMC`, the last state of the run that was analysed, and the analysis.
_latest: weakref.WeakKeyDictionary[MCMC, tuple[Any, Analysis]] = weakref.WeakKeyDictionary()
# A container holds no model, so while it lives this does. Containers have no hash.
_improvable: dict[int, Analysis] = {}


def _of_mcmc(mcmc: MCMC) -> Analysis:
    if isinstance(mcmc, MCMC) and mcmc in _latest and _latest[mcmc][0] is mcmc.last_state:
        return _latest[mcmc][1]
    run = read(mcmc)
    labels, by_chain = label_regions(run), evidence.by_chain(run)
    sites = named_sites(mcmc.get_samples(group_by_chain=True))
    if run.target.model is not None:
        sites = {name: x for name, x in sites.items() if name in mcmc.last_state.z}
    recorded, found = evidence.combine(run, *by_chain), draws.judge(run, labels)
    if labels.shape[1] >= draws.MIN_DRAWS:
        jumps = run.warmup_checks["relies_on_jumps"].all()
        found += judge_agreement(*by_chain) if jumps else draws.judge_tails(sites.values())
    raised = {finding.code for finding in found}
    analysis = Analysis(
        summarize(labels, sites, *count_scouts(run, labels)),
        found,
        recorded,
        [finding for finding in judge_bridge(run, recorded.se) if finding.code not in raised],
        # Annealing from draws that are in doubt would give a small error to a wrong value.
        run if not found and evidence.deserves_annealing(run, recorded) else None,
    )
    _latest[mcmc] = mcmc.last_state, analysis
    return analysis


def _attributes(container: Any) -> dict[str, Any]:
    statistics = getattr(container, "sample_stats", None)
    if statistics is None or "sfs_format_version" not in statistics.attrs:
        raise ValueError(
            "This ArviZ container holds no SFS results. Make it with `to_inference_data(mcmc)` "
            "or `sample`, or pass the `MCMC` itself."
        )
    check_format(statistics.attrs["sfs_format_version"])
    # Format 1 counted no scouts, and kept all doubts together.
    return {"mode_scouts": "[]", "num_scouts": 0, "evidence_warnings": "[]"} | dict(
        statistics.attrs
    )


def _of_container(container: Any) -> Analysis:
    stored = _attributes(container)
    found = _from_json(stored["sfs_warnings"])
    if "log_evidence" not in stored:
        raise ValueError(f"This run has no modes and no evidence. {found[0].message}")
    names = [name for name in json.loads(stored["latent_sites"]) if name in container.posterior]
    sites = {name: container.posterior[name].values for name in names}
    labels = np.asarray(container.sample_stats["mode"].values)
    return Analysis(
        summarize(labels, sites, json.loads(stored["mode_scouts"]), int(stored["num_scouts"])),
        found,
        Evidence(
            float(stored["log_evidence"]),
            float(stored["log_evidence_se"]),
            bool(stored["improper_prior"]),
        ),
        _from_json(stored["evidence_warnings"]),
    )


def _with_best_evidence(result: Any) -> Analysis:
    if (live := _improvable.pop(id(result), None)) is not None:
        live.improve_evidence()
        live.store_in(result)
    analysis = analyze(result)
    analysis.improve_evidence()
    return analysis


def analyze(result: Any) -> Analysis:
    """The analysis of an `MCMC` or of ArviZ's container."""
    return _of_container(result) if hasattr(result, "posterior") else _of_mcmc(result)


def log_evidence(result: Any) -> Evidence:
    """The log marginal likelihood, with its standard error.

    For a `potential_fn` it is the log of the integral of exp(-potential). Raises an `SFSWarning`
    for each doubt about the run or about this value.

    The draws record an estimate at no cost. Where that is poor, as in a large hierarchy, the first
    call anneals for a better one, which can take longer than the run did. A container can do this
    only in the process that made it, and then keeps the result.

    Args:
        result: A finished `MCMC` with an `SFS` kernel, or the container that `sample` or
            `to_inference_data` made of one.
    """
    analysis = _with_best_evidence(result)
    warn(analysis.findings + analysis.evidence_findings)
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


def diagnose(result: Any, *, evidence: bool = False) -> list[Finding]:
    """The doubts behind the run's `SFSWarning`s, as data. Raises no warning itself.

    Args:
        result: As for `log_evidence`.
        evidence: Include the doubts that concern only the evidence, after the work that
            `log_evidence` would do.
    """
    if evidence:
        analysis = _with_best_evidence(result)
        return analysis.findings + analysis.evidence_findings
    if hasattr(result, "posterior"):
        return _from_json(_attributes(result)["sfs_warnings"])
    return list(_of_mcmc(result).findings)
