"""A doubt as the user gets it: a finding, or a warning. Pickles name this module."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

from numpyro_sfs.interaction.caller import warn_caller

_MOVES = {"stuck", "few_jumps", "heavy_tails", "few_mode_changes", "slow_integers"}
_DISAGREEMENTS = {"modes_disagree", "evidence_disagrees", "chains_disagree"}
_SYMPTOMS = _MOVES | _DISAGREEMENTS | {"noisy_evidence"}
_EULER = {"uneven_weights", "degenerate_drift", "biased_modes", "biased_paths"}
# Every code, the gravest first, with those that only follow from it.
CONSEQUENCES: dict[str, set[str]] = {
    "no_mass": _SYMPTOMS,
    "wrong_sum": _SYMPTOMS,
    "changed_model": _SYMPTOMS,
    "other_data": _SYMPTOMS,
    "unchecked": set(),
    "interrupted": set(),
    "out_of_calls": _SYMPTOMS | {"rare_modes", "unfinished_search"},
    "no_search": _SYMPTOMS,
    "solver_failed": set(),
    "coarse_floats": _SYMPTOMS,
    "missed_mass": _EULER,
    "uneven_weights": _EULER | _SYMPTOMS,
    "degenerate_drift": _EULER,
    "biased_modes": _EULER,
    "biased_paths": set(),
    "few_round_trips": _SYMPTOMS | {"too_many_modes", "rare_modes"},
    "too_many_modes": _SYMPTOMS | {"rare_modes", "unfinished_search"},
    "failed_stage": {"unfinished_search"},
    "unfinished_search": set(),
    "edge_of_search": set(),
    "few_mode_changes": _SYMPTOMS,
    # Warm-up cannot tell which site is slow, so the finding that names it is still news.
    "stuck": _SYMPTOMS - {"slow_integers"},
    "few_jumps": _SYMPTOMS - {"stuck"},
    "modes_disagree": _DISAGREEMENTS | {"heavy_tails", "noisy_evidence"},
    "slow_integers": {"chains_disagree", "heavy_tails", "noisy_evidence"},
    "chains_disagree": {"evidence_disagrees", "heavy_tails", "noisy_evidence"},
    "evidence_disagrees": {"noisy_evidence"},
    "rare_modes": {"short_search", "blind_search"},
    "heavy_tails": set(),
    "short_search": set(),
    "blind_search": set(),
    "few_draws": set(),
    "noisy_evidence": set(),
}
# More warnings than this for one run are not read.
MAX_WARNINGS = 3

_Coded = TypeVar("_Coded", bound=Any)  # a finding, or the doubt behind one


class SFSWarning(UserWarning):
    """The result may be wrong. The message says what was seen, why it matters, and what to do."""


@dataclasses.dataclass(frozen=True)
class Finding:
    """One doubt about a run."""

    code: str
    """A stable name for the kind of doubt."""
    message: str
    """What was seen, why it matters, and what to change."""
    chains: tuple[int, ...] = ()
    """The chains in which it was seen; empty if it concerns the run as a whole."""

    def __str__(self) -> str:
        where = f" (chain {', '.join(map(str, self.chains))})" if self.chains else ""
        return f"[{self.code}]{where} {self.message}"


def rank_of(code: str) -> int:
    """The graver, the lower. A code of a later release is the gravest."""
    return list(CONSEQUENCES).index(code) if code in CONSEQUENCES else -1


def gravest_first(found: Iterable[_Coded]) -> list[_Coded]:
    """Those of one code keep their order."""
    return sorted(found, key=lambda finding: rank_of(finding.code))


def causes(found: Iterable[_Coded], known: Iterable[str] = ()) -> list[_Coded]:
    """One of each code, without those that follow from a graver one or from a `known` one."""
    explained, kept = {x for code in known for x in (code, *CONSEQUENCES.get(code, ()))}, []
    for finding in gravest_first(found):
        if finding.code not in explained:
            kept.append(finding)
            explained |= {finding.code, *CONSEQUENCES.get(finding.code, ())}
    return kept


@dataclasses.dataclass
class Announcer:
    """Raises the warnings of one run."""

    raised: list[str] = dataclasses.field(default_factory=list)
    has_heard_the_worst: bool = False
    is_muted: bool = False  # while the run may yet settle its own doubts

    def warn(self, found: Iterable[Finding], most: int = MAX_WARNINGS) -> None:
        """Raise what is news, until the run has had `most` warnings. The last names the rest."""
        news = causes(found, self.raised)
        count = 0 if self.is_muted else max(most - len(self.raised), 0)
        for i, finding in enumerate(news[:count]):
            rest = ", ".join(other.code for other in news[count:]) if i == count - 1 else ""
            warn_caller(str(finding) + f" `diagnose` also has: {rest}." * bool(rest), SFSWarning)
            # Only now, so that a warning which is turned into an error is one every time.
            self.raised.append(finding.code)

    def warn_of_worse(self, finding: Finding) -> None:
        """For the one finding that is far graver than others of its code, which may precede it."""
        if not (self.has_heard_the_worst or self.is_muted) and len(self.raised) < MAX_WARNINGS:
            warn_caller(str(finding), SFSWarning)
            self.raised.append(finding.code)
            self.has_heard_the_worst = True
