"""What a scout is: a function that takes a `Mission`, looks for mass, and returns a `Report`.

To add one, write such a function, and list a `Party` of it in `fit/recipe.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.search.candidates import FEW_HITS
from numpyro_sfs.fit.search.known import Known
from numpyro_sfs.fit.search.reports import Report
from numpyro_sfs.fit.search.starts import Starts
from numpyro_sfs.fit.search.table import Credit, ModeTable


class Mission(NamedTuple):
    """All that a scout is given. It changes none of it, apart from using up `rng`."""

    problem: Problem  # the whole posterior, even if only one copy is being fitted
    rng: np.random.Generator
    starts: Starts
    size: int  # how many ascents, walkers, points or chains
    table: ModeTable  # what earlier scouts have found, which can save work
    known: Known | None  # the fit, for a party that `uses_fit`


Scout = Callable[[Mission], Report | None]
"""Returns `None` if it gives up. Its party is then not sent again."""


class Party(NamedTuple):
    """A kind of scout, and how many of it to send."""

    name: str  # parties of one name can confirm each other's candidates
    scout: Scout
    size: int  # of each scout
    times: int = 1  # it is sent, one after another
    # Independent ascents or chains run faster side by side, so one mission can stand for several
    # scouts. They are dealt out among those afterwards.
    abreast: int = 1
    when: Callable[[ModeTable], bool] = lambda _: True  # asked before each time
    # A scout that is steered by the fit reaches its modes, or shuns them, by construction. So it
    # counts only if it finds mass that the fit lacks, and vouches for nothing else.
    uses_fit: bool = False
    max_hits: int = FEW_HITS  # that one scout counts as, in any one mode
    is_extra: bool = False  # it keeps to a size of its own, and takes none of the others' allowance

    @property
    def credit(self) -> Credit:
        """How its reports count."""
        return Credit(self.name, self.abreast, self.uses_fit, self.max_hits)
