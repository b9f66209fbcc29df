"""A doubt, with its remedies as data. Its text is made last, for the caller at hand."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from numpyro_sfs.checks.findings import MAX_WARNINGS, Announcer, Finding
from numpyro_sfs.checks.work import GROWTH, Work

# Advice names at least this `max_effort`, which pays for two or three remedies in turn.
_USUAL_EFFORT = 30


class Remedy(NamedTuple):
    """One thing to do about a doubt."""

    advice: str  # with `{}` in the place of the setting and its value
    setting: str = ""  # what it changes. A caller who has no such thing is spared the advice.
    value: Any = None  # for those in `GROWTH`, the run's own size sets one if this is too low


class Doubt(NamedTuple):
    """What a check has seen."""

    code: str
    seen: str  # and why it matters
    remedies: tuple[Remedy, ...] = ()
    chains: tuple[int, ...] = ()


MORE_WARMUP = Remedy("Search harder, with {}.", "num_warmup")
MORE_DRAWS = Remedy("Make more draws, with {}.", "num_samples")
TEMPER = Remedy("If the model is quick, pass {}.", "tempering", 10)
# Two settings that are parts of the model: it has the one or the other.
SHAPE, WHOLE_NUMBERS = "the shape of the modes", "the discrete sites"


def merge(by_chain: Iterable[list[Doubt]]) -> list[Doubt]:
    """One doubt of each kind, with the first chain's figures and all the chains that saw it."""
    merged: dict[str, Doubt] = {}
    for chain, found in enumerate(by_chain):
        for doubt in found:
            first = merged.get(doubt.code, doubt)
            if chain not in first.chains:
                merged[doubt.code] = first._replace(chains=(*first.chains, chain))
    return list(merged.values())


def _roughly(number: float) -> float:
    return round(number, 1) if number < 2 else round(round(number), 1 - int(math.log10(number)))


class Voice(NamedTuple):
    """Puts the doubts of one run in its caller's terms, and raises them."""

    announcer: Announcer
    is_sample: bool = False  # the caller is `sample`, and not `MCMC`
    is_capped: bool = False
    has_whole_numbers: bool = False
    shows_progress: bool = False
    max_effort: float | None = 0.0  # that the caller gave; None if `sample` would take none
    work: Work | None = None  # once there is a fit

    def has(self, setting: str) -> bool:
        """Whether the caller can change it."""
        return {
            "tempering": not self.is_capped,
            "max_calls": self.is_capped,
            "init_params": not self.is_sample,
            "MCMC": not self.is_sample,
            SHAPE: not self.has_whole_numbers,
            WHOLE_NUMBERS: self.has_whole_numbers,
        }.get(setting, True)

    def _argument(self, setting: str, value: Any) -> str:
        if setting in ("num_warmup", "num_samples"):
            return f"`{setting}={value}`" if value else f"a larger `{setting}`"
        if self.is_sample:
            return f'`sfs_options={{"{setting}": {value}}}`'
        return f"`{setting}={value}` to `SFS`"

    def _advice(self, remedy: Remedy) -> tuple[str, float]:
        """Its words, and its cost in runs like this one: zero if that is none, or is not known."""
        (advice, setting, value), work, cost = remedy, self.work, 0.0
        if setting in GROWTH and work is not None and work.total:
            value = work.raised(setting, value)
            cost = work.with_(setting, value).total / work.total
        price = f" That takes about {_roughly(cost)} times the evaluations." * bool(cost)
        return advice.format(self._argument(setting, value)) + price, cost

    def _text(self, doubt: Doubt) -> str:
        advice = dict(self._advice(x) for x in doubt.remedies if self.has(x.setting))
        sentences = [doubt.seen, *advice]
        if self.max_effort is not None and (costs := [x for x in advice.values() if x]):
            effort = max(_USUAL_EFFORT, _roughly(2 * min(costs)), 3 * self.max_effort)
            sentences.append(f"With `max_effort={effort:g}`, `sample` follows such advice itself.")
        return " ".join(sentences)

    def worded(self, doubts: Iterable[Doubt]) -> list[Finding]:
        """Each with the remedies that are open to the caller."""
        return [Finding(doubt.code, self._text(doubt), doubt.chains) for doubt in doubts]

    def warn_early(self, doubts: Iterable[Doubt]) -> None:
        """Before there are draws, whose checks are left room for one more warning."""
        self.announcer.warn(self.worded(doubts), MAX_WARNINGS - 1)
