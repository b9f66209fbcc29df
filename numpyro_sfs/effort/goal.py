"""What the user asks of `sample` in the place of a number of draws."""

import math
from typing import Any, NamedTuple

from numpyro_sfs.checks.draws import MIN_DRAWS
from numpyro_sfs.effort.drawing import Sizes
from numpyro_sfs.interaction.validation import as_float, positive_number

KEYWORDS = "min_ess", "max_effort"
# Even independent draws seem to be fewer in the worst of several parameters.
_FIRST_DRAWS_PER_ESS = 1.5
# Without `max_effort`, a run goes on to this many draws for each effective one that is wanted. It
# never goes on past this many numbers, whose checks take about a gigabyte.
_MAX_GROWTH, _MAX_NUMBERS = 50, 2**24
# What the checks keep of a draw, beside its sites, takes as much as so many numbers.
_NUMBERS_BESIDE = 256


class Goal(NamedTuple):
    """With neither of the first two, the run is a plain one."""

    min_ess: float | None = None
    max_effort: float | None = None
    has_num_samples: bool = True  # which the user gave, so that `min_ess` may make no fewer

    @classmethod
    def checked(cls, options: dict[str, Any], num_samples: Any) -> "Goal":
        """From `sfs_options`."""
        min_ess, max_effort = map(options.get, KEYWORDS)
        if max_effort is not None and not 1 <= as_float(max_effort) < math.inf:
            raise ValueError(
                "`max_effort` is how many times the evaluations of a plain run may be spent. Pass "
                f"a finite number of at least 1, such as 30; got {max_effort!r}."
            )
        goal = cls(
            None if min_ess is None else positive_number("min_ess", min_ess, 400),
            None if max_effort is None else float(max_effort),
            min_ess is None or num_samples is not None,
        )
        if not goal.is_plain and options.get("scheme") == "euler":
            raise ValueError(
                "`min_ess` and `max_effort` need the default `scheme`, since no number of draws "
                "mends the bias of Euler's. Leave `scheme` out."
            )
        return goal

    @property
    def is_plain(self) -> bool:
        """Whether the run ends with its first draws."""
        return self.min_ess is None and self.max_effort is None

    def first_samples(self, sizes: Sizes) -> int:
        """The draws of each chain before they are first judged."""
        if self.has_num_samples or self.min_ess is None:
            return sizes.num_samples
        wanted = math.ceil(_FIRST_DRAWS_PER_ESS * self.min_ess / sizes.num_chains)
        return min(max(wanted, MIN_DRAWS), sizes.num_samples)

    def most_samples(self, sizes: Sizes, numbers_in_a_draw: int) -> int:
        """Those that a chain may have in the end."""
        most = _MAX_NUMBERS / (numbers_in_a_draw + _NUMBERS_BESIDE)
        if self.max_effort is None and self.min_ess is not None:
            most = min(most, _MAX_GROWTH * self.min_ess)
        return max(int(most / sizes.num_chains), sizes.num_samples)
