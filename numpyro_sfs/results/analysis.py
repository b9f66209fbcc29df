"""The evidence, the modes and the doubts of a run: computed once, and kept in ArviZ's container."""

import dataclasses
import functools
import json
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs.checks import draws
from numpyro_sfs.checks.doubts import Doubt, Voice
from numpyro_sfs.checks.evidence import judge_agreement, judge_bridge, judge_error
from numpyro_sfs.checks.findings import Finding, gravest_first
from numpyro_sfs.checks.work import Work
from numpyro_sfs.fit.regimes import describe
from numpyro_sfs.interaction.caller import optional_part
from numpyro_sfs.interaction.precision import enable_x64
from numpyro_sfs.interaction.progress import fit_progress
from numpyro_sfs.results import evidence
from numpyro_sfs.results.announcing import announced_by, announcer_of
from numpyro_sfs.results.discrete import summed_draws
from numpyro_sfs.results.evidence import Evidence
from numpyro_sfs.results.from_mcmc import read
from numpyro_sfs.results.grouping import Grouping, grouping_of
from numpyro_sfs.results.marginal import chosen_sites, modes_of
from numpyro_sfs.results.modes import Modes, summarize
from numpyro_sfs.results.names import coords_in, renamed, renaming, renaming_in
from numpyro_sfs.results.observations import Observations, hash_of, observations_of
from numpyro_sfs.results.ordering import Labels
from numpyro_sfs.results.reach import describe_reach
from numpyro_sfs.results.readable import readable_sites
from numpyro_sfs.run.record import Run
from numpyro_sfs.state import FORMAT_VERSION, check_format

# The group in which a container keeps the folded draws, if they differ from the draws.
FOLDED_GROUP = "folded_posterior"
# Under these doubts annealing is still far better than the recorded estimate. They are raised too.
_NO_BAR_TO_ANNEALING = {"few_jumps", "heavy_tails", "rare_modes", "short_search", "edge_of_search"}
# Under these it is better too, but its error knows nothing of them, so the recorded one is kept.
_DOUBTS_OF_MIXING = {"chains_disagree", "few_mode_changes", "modes_disagree", "slow_integers"}


def _to_json(found: list[Finding]) -> str:
    return json.dumps([dataclasses.asdict(finding) for finding in found])


def _from_json(text: str) -> list[Finding]:
    return [Finding(f["code"], f["message"], tuple(f["chains"])) for f in json.loads(text)]


def _calls_of(run: Run) -> int | None:
    """Those of the model's callbacks so far, if it has any."""
    ledger = run.target.ledger
    return ledger.account.calls if ledger is not None and ledger.account.calls else None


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
    observations: Observations
    folded_sites: dict[str, np.ndarray]  # empty if there is nothing to fold
    num_calls: Callable[[], int | None]  # so far: annealing, a retry or a group can add to them
    discrete: dict[str, np.ndarray]  # the sampled sites of whole numbers, and the small summed ones
    labels: list[Labels]  # the sets of components that `fold` puts in order
    voice: Voice
    is_of_a_potential: bool
    grouping: Grouping | None = None  # while the run is at hand
    unannealed: Run | None = None  # the run, while its evidence can still be improved
    doubts: tuple[Doubt, ...] = ()  # behind the findings, but for those that annealing will settle

    def warn(self, of_the_evidence: bool = False) -> None:
        """Raise what has not been raised for this run."""
        self.voice.announcer.warn(self.findings + self.evidence_findings * of_the_evidence)

    def add(self, doubts: list[Doubt], effort: str) -> None:
        """What only the loop that made the run can know."""
        self.findings = gravest_first(self.findings + self.voice.worded(doubts))
        self.modes = dataclasses.replace(self.modes, effort=effort)

    def improve_evidence(self) -> None:
        """Do the work that was left until someone asks."""
        if self.unannealed is not None:
            run, self.unannealed = self.unannealed, None
            # The caller may since have left the precision that the run had.
            precision = enable_x64(run.positions.dtype == np.float64)
            with precision, fit_progress(self.voice.shows_progress, "SFS evidence") as show:
                show("annealing", 0.0)
                annealed = evidence.by_annealing(run)
            # If it has failed, the estimate that the draws recorded stands, with its doubts.
            if np.isfinite([annealed.value, annealed.se]).all():
                if any(finding.code in _DOUBTS_OF_MIXING for finding in self.findings):
                    annealed = dataclasses.replace(annealed, se=max(annealed.se, self.evidence.se))
                self.evidence, self.evidence_findings = (
                    annealed,
                    self.voice.worded(judge_error(annealed.se)),
                )

    def store_in(self, container: Any) -> None:
        """Write what the labels do not hold, in types that NetCDF can store."""
        scouts, distinct = self.modes.scouts, self.modes.distinct.scouts
        container.sample_stats.attrs.update(
            finding_attributes(self.findings),
            log_evidence=self.evidence.value,
            log_evidence_se=self.evidence.se,
            improper_prior=int(self.evidence.improper_prior),
            evidence_warnings=_to_json(self.evidence_findings),
            mode_scouts=json.dumps([] if scouts is None else scouts.tolist()),
            distinct_scouts=json.dumps([] if distinct is None else distinct.tolist()),
            search=self.modes.search,
            reach=self.modes.reach,
            potential_fn=int(self.is_of_a_potential),
            effort=self.modes.effort,
            structure=json.dumps(self.modes.structure),
            observations=json.dumps(self.observations),
            num_scouts=self.modes.num_scouts,
            latent_sites=json.dumps(list(self.modes.locations)),
            labels=json.dumps(self.labels),
            discrete_sites=json.dumps(list(self.discrete)),
        )
        announced_by(container, self.voice.announcer)
        if (calls := self.num_calls()) is not None:
            container.sample_stats.attrs["num_calls"] = calls
        if self.unannealed is not None:
            _improvable[id(container)] = self
            weakref.finalize(container, _improvable.pop, id(container), None)


@dataclasses.dataclass
class Reading:
    """A finished run, which is analysed when that is first needed."""

    run: Run
    voice: Voice

    @functools.cached_property
    def analysis(self) -> Analysis:
        """Its modes, its evidence and its doubts."""
        with fit_progress(self.voice.shows_progress, "SFS results") as show:
            show("finding the modes and checking the draws", 0.0)
            voice = self.voice._replace(work=self.voice.work or work_of(self.run))
            return _of_run(self.run, voice)


def work_of(run: Run) -> Work:
    """As its warm-up foretold it."""
    num_chains, num_samples = run.positions.shape[:2]
    return Work.of(run.warmup_checks, run.plans[0].num_warmup, num_samples, num_chains)


# For each `MCMC`, the last state of the run that was read.
_latest: weakref.WeakKeyDictionary[MCMC, tuple[Any, Reading]] = weakref.WeakKeyDictionary()
# A container holds no model, so while it lives this does. Containers have no hash.
_improvable: dict[int, Analysis] = {}


def _keys(sets: list[Labels]) -> tuple[str, ...]:
    return tuple(name for labels in sets for name in labels.ordered_by)


def _with_structure(
    found: Modes, words: list[str], discrete: Any, labels: Any, folded: dict, scouts: Any
) -> Modes:
    """The last three arguments are those of the distinct modes, if anything is folded."""
    latent, whole = (
        {name: folded[name] for name in x if name in folded} for x in (found.locations, discrete)
    )
    given = np.asarray(labels), latent, scouts, found.num_scouts, whole
    distinct = summarize(*given) if folded else None
    return dataclasses.replace(found, structure=tuple(words), _distinct=distinct)


def reading_of(mcmc: MCMC) -> Reading:
    """That of its latest run."""
    if not (isinstance(mcmc, MCMC) and mcmc in _latest and _latest[mcmc][0] is mcmc.last_state):
        reading = Reading(*read(mcmc))
        _latest[mcmc] = mcmc.last_state, reading
    return _latest[mcmc][1]


def _of_run(run: Run, voice: Voice) -> Analysis:
    with np.errstate(all="ignore"):
        grouping = grouping_of(run)
    labels: np.ndarray = grouping.regions
    by_chain = evidence.by_chain(run)
    sites = run.sites
    if run.target.model is not None:
        # A `postprocess_fn` may have given every site another name.
        sites = {
            name: x for name, x in sites.items() if name in run.target.layout.indices()
        } or sites
    recorded, found = evidence.combine(run, *by_chain), draws.judge(run, labels)
    if labels.shape[1] >= draws.MIN_DRAWS:
        jumps = run.warmup_checks["relies_on_jumps"].all()
        found += judge_agreement(*by_chain) if jumps else draws.judge_tails(run, sites)
    raised = {doubt.code for doubt in found}
    discrete, folded = (
        {name: sites[name] for name in run.target.sites.integers if name in sites},
        {},
    )
    with optional_part("the discrete sites that were summed out"):
        discrete |= {} if run.target.is_misread else summed_draws(run, is_small=True)
    summary = summarize(grouping.labels, sites, *grouping.scouts(grouping.labels), discrete)
    regime, left_out = (int(run.warmup_checks[name][0]) for name in ("regime", "left_out"))
    sets = grouping.sets_of_labels()
    summary = dataclasses.replace(
        summary,
        search=describe(regime, left_out),
        reach=describe_reach(run),
        ordered_by=_keys(sets),
    )
    if grouping.has_copies or len(grouping.angles):
        folded = readable_sites(run, grouping, run.positions)
        if discrete:
            folded |= summed_draws(run, True, grouping.consistent(run.positions))
    scouts, _ = grouping.scouts(grouping.distinct)
    may_anneal = raised <= _NO_BAR_TO_ANNEALING | _DOUBTS_OF_MIXING
    anneals = may_anneal and evidence.deserves_annealing(run, recorded)
    of_the_evidence = [x for x in judge_bridge(run, recorded.se) if x.code not in raised]
    return Analysis(
        _with_structure(summary, grouping.words, discrete, grouping.distinct, folded, scouts),
        gravest_first(voice.worded(found)),
        recorded,
        voice.worded(of_the_evidence),
        observations_of(run),
        folded,
        lambda: _calls_of(run),
        discrete,
        sets,
        voice,
        run.target.model is None,
        grouping,
        run if anneals else None,
        (*found, *of_the_evidence * (not anneals)),
    )


def _attributes(container: Any) -> dict[str, Any]:
    statistics = getattr(container, "sample_stats", None)
    if statistics is None or "sfs_format_version" not in statistics.attrs:
        raise ValueError(
            "This ArviZ container holds no SFS results. Make it with `to_inference_data(mcmc)` "
            "or `sample`, or pass the `MCMC` itself."
        )
    check_format(statistics.attrs["sfs_format_version"])
    # Format 1 counted no scouts and kept all doubts together, format 2 knew of no structure, and
    # those up to 4 did not say which search ran, nor those up to 5 how far it reached, nor those
    # up to 11 what was tried.
    lists = "mode_scouts", "evidence_warnings", "distinct_scouts", "structure", "observations"
    return (
        dict.fromkeys((*lists, "discrete_sites", "labels"), "[]")
        | {"num_scouts": 0, "search": "", "reach": "", "effort": ""}
        | dict(statistics.attrs)
    )


def _arrays(container: Any, group: str) -> dict[str, np.ndarray]:
    dataset = getattr(container, group, None)
    return {} if dataset is None else {name: x.values for name, x in dataset.data_vars.items()}


def _of_container(container: Any) -> Analysis:
    stored = _attributes(container)
    found = _from_json(stored["sfs_warnings"])
    if "log_evidence" not in stored:
        raise ValueError(f"This run has no modes and no evidence. {found[0].message}")

    def listed_in(attribute: str) -> dict[str, np.ndarray]:
        names = renamed(dict.fromkeys(json.loads(stored[attribute])), renaming_in(container))
        return {x: container.posterior[x].values for x in names if x in container.posterior}

    sites, discrete = listed_in("latent_sites"), listed_in("discrete_sites")
    labels = np.asarray(container.sample_stats["mode"].values)
    counts = json.loads(stored["mode_scouts"]), int(stored["num_scouts"])
    summary = summarize(labels, sites, *counts, discrete)
    folded, observed = (_arrays(container, name) for name in (FOLDED_GROUP, "observed_data"))
    sets = [Labels(*labels) for labels in json.loads(stored["labels"])]
    summary = dataclasses.replace(
        summary,
        search=str(stored["search"]),
        reach=str(stored["reach"]),
        effort=str(stored["effort"]),
        ordered_by=_keys(sets),
        _coords=coords_in(container),
    )
    words, scouts = json.loads(stored["structure"]), json.loads(stored["distinct_scouts"])
    distinct = container.sample_stats.get("distinct_mode")
    return Analysis(
        _with_structure(summary, words, discrete, distinct, folded, scouts),
        found,
        Evidence(
            float(stored["log_evidence"]),
            float(stored["log_evidence_se"]),
            bool(stored["improper_prior"]),
        ),
        _from_json(stored["evidence_warnings"]),
        Observations(*json.loads(stored["observations"]) or (hash_of(observed.values()), [])),
        folded,
        lambda: int(stored["num_calls"]) if "num_calls" in stored else None,
        discrete,
        sets,
        Voice(announcer_of(container)),
        bool(stored.get("potential_fn")),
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
    return _of_container(result) if hasattr(result, "posterior") else reading_of(result).analysis


def modes_in(result: Any, analysis: Analysis, sites: str | Sequence[str]) -> Modes:
    """Those of some sites alone."""
    if hasattr(result, "posterior"):
        known, names = _arrays(result, "posterior"), renaming_in(result)
    else:
        known = reading_of(result).run.sites | analysis.discrete
        names = renaming(known)
    folded = known | analysis.folded_sites
    chosen = chosen_sites(folded, sites, names)
    has_copies = any(not np.allclose(x, known.get(name, x)) for name, x in chosen.items())
    discrete = {name: folded[name] for name in analysis.discrete}
    return modes_of(analysis.modes, chosen, discrete, has_copies)


def log_evidence(result: Any) -> Evidence:
    """The log marginal likelihood, with its standard error.

    For a `potential_fn` it is the log of the integral of exp(-potential). Raises an `SFSWarning`
    for a doubt about the run or about this value, unless that has been raised already.

    The draws record an estimate at no cost. Where that is poor, as in a large hierarchy, the first
    call anneals for a better one, which can take longer than the run did. A container can do this
    only in the process that made it, and then keeps the result.

    Args:
        result: A finished `MCMC` with an `SFS` kernel, or the container that `sample` or
            `to_inference_data` made of one.
    """
    analysis = _with_best_evidence(result)
    analysis.warn(of_the_evidence=True)
    return analysis.evidence


def modes(result: Any, *, sites: str | Sequence[str] | None = None) -> Modes:
    """How many modes the draws show, and how much each weighs.

    A mode is a separated region of mass: a ring, a banana or a funnel is one. Raises an
    `SFSWarning` for a doubt about the run, unless that has been raised already.

    Args:
        result: As for `log_evidence`.
        sites: Look only at these, which may be deterministic. Modes that differ only in other
            sites then count as one. The draws are folded first.
    """
    analysis = analyze(result)
    found = analysis.modes if sites is None else modes_in(result, analysis, sites)
    analysis.warn()
    return found


def num_calls(result: Any) -> int:
    """At how many points the model's host functions were called, for the run and its results.

    A function that the model calls twice counts twice. Calls that a checkpoint answered count too.
    Under `max_calls`, a model with no host function counts each evaluation of its density.

    Args:
        result: As for `log_evidence`.
    """
    if (calls := analyze(result).num_calls()) is None:
        raise ValueError(
            "This run counted no calls. They are counted in the default scheme, for a model with a "
            "`black_box` or a `pure_callback`, or under `max_calls`."
        )
    return calls


def diagnose(result: Any, *, evidence: bool = False) -> list[Finding]:
    """All the doubts about a run, as data and the gravest first. Raises no warning itself.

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
    return list(reading_of(result).analysis.findings)
