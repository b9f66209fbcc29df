"""A doubt, with its remedies as data. Its text is made last, for the caller at hand."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from numpyro_sfs.checks.findings import MAX_WARNINGS, Announcer, Finding


class Remedy(NamedTuple):
    """One thing to do about a doubt."""

    advice: str  # with `{}` in the place of the setting, if that has a value
    setting: str = ""  # what it changes. A caller who has no such thing is spared the advice.
    value: Any = None  # of an argument of `SFS`


class Doubt(NamedTuple):
    """What a check has seen."""

    code: str
    seen: str  # and why it matters
    remedies: tuple[Remedy, ...] = ()
    chains: tuple[int, ...] = ()


MORE_WARMUP = Remedy("Raise `num_warmup`.", "num_warmup")
MORE_DRAWS = Remedy("Raise `num_samples`.", "num_samples")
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


class Voice(NamedTuple):
    """Puts the doubts of one run in its caller's terms, and raises them."""

    announcer: Announcer
    is_sample: bool = False  # the caller is `sample`, and not `MCMC`
    is_capped: bool = False
    has_whole_numbers: bool = False

    def _has(self, setting: str) -> bool:
        return {
            "tempering": not self.is_capped,
            "max_calls": self.is_capped,
            "init_params": not self.is_sample,
            "MCMC": not self.is_sample,
            SHAPE: not self.has_whole_numbers,
            WHOLE_NUMBERS: self.has_whole_numbers,
        }.get(setting, True)

    def _advice(self, remedy: Remedy) -> str:
        advice, setting, value = remedy
        if self.is_sample:
            return advice.format(f'`sfs_options={{"{setting}": {value}}}`')
        return advice.format(f"`{setting}={value}` to `SFS`")

    def worded(self, doubts: Iterable[Doubt]) -> list[Finding]:
        """Each with the remedies that are open to the caller."""

        def text_of(doubt: Doubt) -> str:
            advice = (self._advice(x) for x in doubt.remedies if self._has(x.setting))
            return " ".join([doubt.seen, *advice])

        return [Finding(doubt.code, text_of(doubt), doubt.chains) for doubt in doubts]

    def warn_early(self, doubts: Iterable[Doubt]) -> None:
        """Before there are draws, whose checks are left room for one more warning."""
        self.announcer.warn(self.worded(doubts), MAX_WARNINGS - 1)
