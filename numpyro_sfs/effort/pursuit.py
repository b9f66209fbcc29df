"""Apply the remedies of a run's doubts, the gravest first, for as long as the goal allows.

More draws go on with the same chains. Any other remedy makes a new fit, which is offered the modes
of the earlier ones, and new chains. Every choice rests on counts, so the seed fixes the draws.
"""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_sfs.chains.earlier import offered_by
from numpyro_sfs.checks import precision
from numpyro_sfs.checks.doubts import Doubt, Remedy
from numpyro_sfs.checks.draws import MIN_DRAWS
from numpyro_sfs.checks.work import GROWTH
from numpyro_sfs.effort.attempt import Attempt
from numpyro_sfs.effort.drawing import Chains
from numpyro_sfs.effort.goal import Goal
from numpyro_sfs.fit.recipe import USUAL_WARMUP
from numpyro_sfs.interaction.caller import optional_part
from numpyro_sfs.results.analysis import Reading

# Toward `min_ess`, the draws grow by this much more than seems needed, and within this range. So
# they are judged only a few times, and a lucky estimate has few chances to end the run.
_SPARE, _DRAWS_GROWTH = 1.15, (1.25, 4.0)
# A remedy that the effort cannot pay for in full is made smaller, but must grow by at least this.
_LEAST_GROWTH = {"num_warmup": 2.0, "num_samples": _DRAWS_GROWTH[0], "tempering": 1.5}
# A search compares its finds with each other. Past this size that takes gigabytes, and far more
# time than the evaluations by which effort is counted.
_MOST_WARMUP = 16 * USUAL_WARMUP
# A stage that fails under this many other seeds has a fault that no seed mends.
_OTHER_SEEDS = 2
# Under a cap on the calls, a step must fit this many times, since one that runs over is spoilt.
_CAUTION = 2

_INTERRUPTED = Doubt(
    "interrupted",
    "The run was interrupted. These are the best draws that it had finished, with their doubts.",
)


class _Step(NamedTuple):
    """A remedy, at a size that can be paid for."""

    parent: Attempt
    setting: str
    value: int
    code: str = ""  # of the doubt, unless this is only for `min_ess`


class _Pursuit:
    """What one call of `sample` has tried and spent."""

    def __init__(self, first: Chains, goal: Goal) -> None:
        self.best = self._latest = Attempt(first, goal.min_ess)
        self._goal, self._sizes, self._account = goal, first.sizes, first.session.account
        counted = first.work.with_("num_samples", first.sizes.num_samples).total
        # The checkpoint of an earlier release has no counts.
        self._plain = counted or first.work.with_("num_warmup", USUAL_WARMUP).total
        self._spent, self._lines = first.work.total, list[str]()
        self._tries = collections.Counter[tuple[str, str]]()  # by doubt and setting
        self._highest = collections.Counter[str]()  # of each setting, in any fit
        numbers = sum(x[0, 0].size for x in first.reading.run.sites.values())
        most_samples = goal.most_samples(first.sizes, numbers)
        self._most = {"num_samples": most_samples, "num_warmup": _MOST_WARMUP}

    def _affords(self, cost: float, of_a_fit: float = 0.0) -> bool:
        is_within_the_cap = _CAUTION * cost <= self._account.for_the_draws and (
            not of_a_fit or _CAUTION * of_a_fit <= self._account.for_the_fit
        )
        effort = self._goal.max_effort or math.inf
        return is_within_the_cap and self._spent + cost <= effort * self._plain

    def _samples_of_a_retry(self, parent: Attempt) -> int:
        """With fewer than showed a doubt, its check could pass for want of power."""
        return min(parent.chains.num_samples, self._sizes.num_samples)

    def _can_take(self, step: _Step) -> bool:
        work = step.parent.chains.work
        if step.setting == "num_samples":
            return self._affords(work.with_(step.setting, step.value).total - work.total)
        work = work.with_("num_samples", self._samples_of_a_retry(step.parent))
        work = work.with_(step.setting, step.value) if step.setting in GROWTH else work
        return self._affords(work.total, work.fit)

    def _steps(self, parent: Attempt, remedy: Remedy, code: str = "") -> Iterator[_Step]:
        """From the size that is advised, down to the least that is worth making."""
        setting, work = remedy.setting, parent.chains.work
        if setting == "seed":
            tried = self._tries[code, setting]
            yield from [_Step(parent, setting, parent.chains.seed + 1, code)] * (
                tried < _OTHER_SEEDS
            )
            return
        work = work._replace(**{setting: max(getattr(work, setting), self._highest[setting])})
        value = work.raised(setting, remedy.value)
        value = min(value, self._most.get(setting, value))
        while value >= max(_LEAST_GROWTH[setting] * getattr(work, setting), 1):
            yield _Step(parent, setting, value, code)
            value = int(value / _DRAWS_GROWTH[0])

    def _toward_min_ess(self, attempt: Attempt) -> Iterator[_Step]:
        if (factor := attempt.shortfall.factor) > 1:
            growth = np.clip(_SPARE * factor, *_DRAWS_GROWTH)
            wanted = math.ceil(growth * attempt.chains.num_samples)
            yield from self._steps(attempt, Remedy("", "num_samples", wanted))

    def _against_doubts(self, attempt: Attempt) -> Iterator[_Step]:
        voice = attempt.chains.session.voice
        for code, _, remedies, _ in attempt.doubts:
            own = [x for x in remedies if x.setting in (*GROWTH, "seed") and voice.has(x.setting)]
            # Only the user can help, and the milder doubts may go when they do.
            if not own:
                return
            for remedy in sorted(own, key=lambda x: self._tries[code, x.setting]):
                yield from self._steps(attempt, remedy, code)

    def _wanted(self) -> Iterator[_Step]:
        # A short chain's doubts may be only of its length.
        if self.best.chains.num_samples < self._sizes.num_samples:
            yield from self._toward_min_ess(self.best)
        if self._goal.max_effort is not None and self.best.doubts:
            # A retry that was no better may have advice that leads on.
            for attempt in dict.fromkeys((self._latest, self.best)):
                yield from self._against_doubts(attempt)
        yield from self._toward_min_ess(self.best)

    def _drawn_on(self, chains: Chains, num_samples: int, title: str) -> Chains:
        more = chains.with_more(num_samples - chains.num_samples, title)
        self._spent += more.work.total - (chains.work.total if chains.done else 0)
        return more

    def _retried(self, step: _Step, title: str) -> Chains | None:
        """None if its first draws show that the others would cost more than is left."""
        old, changes = step.parent.chains, {step.setting: step.value}
        draws = [x.draws() for x in dict.fromkeys((step.parent, self.best))]
        offered = offered_by({name: np.concatenate([x[name] for x in draws]) for name in draws[0]})
        sweeps = changes.get("tempering", old.session.setup.settings.tempering)
        sizes = old.sizes._replace(num_warmup=changes.get("num_warmup", old.sizes.num_warmup))
        session, seed = old.session.again(offered, tempering=sweeps), changes.get("seed", old.seed)
        wanted, self._highest[step.setting] = self._samples_of_a_retry(step.parent), step.value
        chains = Chains(session, seed, sizes, old.resumed, is_a_retry=True)
        chains = self._drawn_on(chains, min(wanted, MIN_DRAWS), title)
        if chains.num_samples == wanted:
            return chains
        rest = _Step(Attempt(chains, None), "num_samples", wanted)
        return self._drawn_on(chains, wanted, title) if self._can_take(rest) else None

    def _take(self, step: _Step) -> None:
        parent, setting, value, code = step
        title, before = f"SFS draws, for {code or 'min_ess'}", self._spent
        self._tries[code, setting] += 1
        goes_on = setting == "num_samples"
        chains = (
            self._drawn_on(parent.chains, value, title) if goes_on else self._retried(step, title)
        )
        outcome = "it could not be finished within the effort"
        if chains is not None:
            new, outcome = Attempt(chains, self._goal.min_ess), "that was no better"
            if (goes_on and parent is self.best) or new.is_no_worse_than(self.best):
                self.best = new
                remains = code and code in (doubt.code for doubt in new.doubts)
                outcome = "the doubt remained" if remains else "that settled it"
            self._latest = new if code or parent is self._latest else self._latest
        if code:
            cost = (self._spent - before) / self._plain
            self._lines.append(
                f"For `{code}` it tried `{setting}={value}`, at an effort of {cost:.1f}: {outcome}."
            )

    def go_on(self) -> None:
        """Until nothing is wanted that can be paid for."""
        while step := next(filter(self._can_take, self._wanted()), None):
            self._take(step)

    def _ending(self) -> str:
        if not (self.best.doubts or self.best.shortfall.factor > 1):
            return "No doubt was left."
        if self._goal.max_effort is None or not self.best.doubts:
            return "`diagnose` has the doubts that are left."
        if any(self._against_doubts(self.best)):
            return "What could settle the doubts that are left would cost more."
        return "Only you can settle the doubts that are left: `diagnose` says how."

    def conclude(self, is_interrupted: bool) -> None:
        """Give the best run its last doubts, and the account of the effort."""
        chains, doubts = self.best.chains, [_INTERRUPTED] * is_interrupted
        if (min_ess := self._goal.min_ess) is not None:
            doubts += precision.judge(self.best.shortfall, min_ess, chains.num_samples)
        last = (
            f"It made {chains.num_samples:,} draws a chain. In all it took {self._spent:,.0f} "
            f"evaluations, or {self._spent / self._plain:.1f} times those of a plain run."
        )
        ending = "It was interrupted." if is_interrupted else self._ending()
        chains.reading.analysis.add(doubts, "\n".join([*self._lines, f"{last} {ending}"]))


def pursue(unstarted: Chains, goal: Goal) -> Reading:
    """The best run that the goal allows."""
    if goal.is_plain:
        return unstarted.with_more(unstarted.sizes.num_samples).reading
    session = unstarted.session
    session.voice = session.voice._replace(max_effort=goal.max_effort or 0.0)
    account, announcer = session.account, session.voice.announcer
    announcer.is_muted, is_interrupted = goal.max_effort is not None, False
    pursuit = _Pursuit(unstarted.with_more(goal.first_samples(unstarted.sizes)), goal)
    try:
        with optional_part("going on"), account.raising_what_was_raised():
            pursuit.go_on()
    except KeyboardInterrupt:
        is_interrupted = True
    announcer.is_muted = False
    with optional_part("an account of the effort"):
        pursuit.conclude(is_interrupted)
    return pursuit.best.chains.reading
