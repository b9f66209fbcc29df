"""A doubt about a result, as data and as a warning."""

import dataclasses
from collections.abc import Iterable

from numpyro_sfs.interaction.caller import warn_caller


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


def merge(by_chain: Iterable[list[Finding]]) -> list[Finding]:
    """One finding of each kind, with the first chain's figures and all the chains that saw it."""
    merged: dict[str, Finding] = {}
    for chain, found in enumerate(by_chain):
        for finding in found:
            first = merged.get(finding.code, finding)
            if chain not in first.chains:
                merged[finding.code] = dataclasses.replace(first, chains=(*first.chains, chain))
    return list(merged.values())


def warn(found: Iterable[Finding]) -> None:
    """Raise an `SFSWarning` for each finding."""
    for finding in found:
        warn_caller(str(finding), SFSWarning)
