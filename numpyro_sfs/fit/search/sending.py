"""Send the scouts that a recipe lists, and give their reports to the table of modes."""

import dataclasses

import numpy as np

from numpyro_sfs.fit.folding import whole_of
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.recipe import Recipe
from numpyro_sfs.fit.regimes import LeftOut
from numpyro_sfs.fit.rounding import are_smooth, restart_if_rough
from numpyro_sfs.fit.search.candidates import Region
from numpyro_sfs.fit.search.known import Known
from numpyro_sfs.fit.search.peaks import max_peaks
from numpyro_sfs.fit.search.reports import Optima
from numpyro_sfs.fit.search.scout import Mission, Party
from numpyro_sfs.fit.search.starts import Starts
from numpyro_sfs.fit.search.table import MAX_SCOUTS, ModeTable
from numpyro_sfs.fit.stages import optional


def send(
    party: Party, table: ModeTable, starts: Starts, rng: np.random.Generator, known: Known | None
) -> bool:
    """Send a party once. Returns whether it came back with a report."""
    problem, size = whole_of(table.problem), party.size * party.abreast
    with optional(problem, f"a scout ({party.name})"):
        shown = known if party.uses_fit else None
        report = party.scout(Mission(problem, rng, starts, size, table, shown))
        if isinstance(report, Optima) and problem.history.has_noise:
            # The noise has countless peaks, which are no modes.
            is_smooth = are_smooth(problem, report.positions)
            report = report._replace(values=np.where(is_smooth, report.values, -np.inf))
        if report is not None:
            table.add(report, party.credit, rng, known)
            return True
    return False


@dataclasses.dataclass(frozen=True)
class Search:
    """One search for modes. Each scout has a random stream of its own."""

    recipe: Recipe
    starts: Starts
    streams: list[np.random.Generator]
    table: ModeTable

    @classmethod
    def of(
        cls, problem: Problem, rng: np.random.Generator, recipe: Recipe, starts: Starts
    ) -> "Search":
        """Before any scout is sent."""
        table = ModeTable(problem, starts.base, recipe.is_large)
        return cls(recipe, starts, rng.spawn(MAX_SCOUTS), table)

    def read_in(self, problem: Problem) -> "Search":
        """The same search, with all its reports read anew in a folded or the whole problem."""
        return dataclasses.replace(self, table=self.table.read_in(problem))

    def _may_send(self, party: Party) -> bool:
        return self.table.num_scouts + party.abreast <= MAX_SCOUTS and party.when(self.table)

    def _send(self, party: Party, known: Known | None = None) -> bool:
        return send(party, self.table, self.starts, self.streams[self.table.num_scouts], known)

    def check_rounding(self, draws: np.ndarray | None = None) -> None:
        """See `restart_if_rough`."""
        if not self.recipe.leaves_out(LeftOut.ROUNDING):
            restart_if_rough(whole_of(self.table.problem), self.starts, draws)

    def _send_in_full(self, party: Party, known: Known | None = None) -> None:
        for _ in range(party.times):
            is_too_late = self.table.problem.budget.is_spent and self.table.num_scouts
            if is_too_late or not (self._may_send(party) and self._send(party, known)):
                return

    def _send_each(self, parties: tuple[Party, ...]) -> None:
        for party in parties:
            budget = self.table.problem.budget
            before = budget.evaluations
            self._send_in_full(party)
            budget.exempt += party.is_extra * (budget.evaluations - before)
            self.check_rounding()

    def first_round(self) -> None:
        """Send the scouts that every run gets."""
        self._send_each(self.recipe.first)
        if self.may_fall_back and not self.table.ascents_have_arrived():
            self.fall_back()

    @property
    def may_fall_back(self) -> bool:
        """Whether some scouts have been held back, in case the ascents are enough."""
        return bool(self.recipe.fallback) and not self.table.has_fallen_back

    def fall_back(self) -> None:
        """Send those."""
        self.table.has_fallen_back = True
        # They have shrunk to fit under a cap, of which a refusal here will warn.
        self.table.problem.budget.grants(self.recipe.fallback_evaluations)
        self._send_each(self.recipe.fallback)

    def is_too_short(self, known: Known) -> bool:
        """Whether it has been smaller than usual so far, and keeps finding new local optima."""
        wanted = self.recipe.wanted_ascents
        return bool(wanted) and self.table.keeps_finding_optima(wanted, known.lowest())

    def go_on(self, known: Known, regions: list[Region]) -> None:
        """Send the scouts that need a fit. Then follow up lucky finds, each by its own kind."""
        for party in self.recipe.after_refining:
            self._send_in_full(party, known)
        left = {party: party.times for party in self.recipe.further}
        while chosen := self._next(left, known, regions):
            left[chosen] = left[chosen] - 1 if self._send(chosen, known) else 0

    def _next(self, left: dict[Party, int], known: Known, regions: list[Region]) -> Party | None:
        able = [party for party, times in left.items() if times and self._may_send(party)]
        if self.table.problem.budget.is_overdrawn or not self.table.peaks.has_room:
            return None
        # More finds would get no place either.
        if known.mixture.size + len(self.table.late) > max_peaks(self.table.problem.room):
            return None
        wanted = self.table.sources_in_doubt(regions, known)
        wanted += [self.recipe.first[0].name] if self.is_too_short(known) else []
        return next((party for name in wanted for party in able if party.name == name), None)
