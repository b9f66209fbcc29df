"""The arguments of `SFS`, checked, with each scheme's defaults filled in."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from numpyro_sfs.costly.account import MIN_CALLS
from numpyro_sfs.fit.request import Request
from numpyro_sfs.interaction.validation import as_float, count, one_of, positive_number
from numpyro_sfs.paper.drifts import Estimator
from numpyro_sfs.paper.euler import Scheme
from numpyro_sfs.run.schemes import EulerScheme, GuidedScheme

# The Euler scheme is judged against a search of the usual effort, whatever `num_warmup` is.
_EULER_SEARCH_EFFORT = 1000
# The paper's settings.
_EULER_STEPS, _EULER_PARTICLES = 1000, 200


@dataclasses.dataclass
class Settings:
    """See `SFS`."""

    beta: float
    scheme: str
    num_steps: int | None
    num_particles: int | None
    use_gradient: bool | None
    max_memory_mb: float
    drift: str
    fresh_particles: bool
    rho: float
    log_normalizer: float | None
    max_calls: int | None
    tempering: int | None = None

    def __post_init__(self) -> None:
        self.beta = positive_number("beta", self.beta, 2)
        self.max_memory_mb = positive_number("max_memory_mb", self.max_memory_mb, 256)
        one_of("scheme", self.scheme, ("guided", "euler"))
        one_of("drift", self.drift, ("stein", "gradient"))
        one_of("use_gradient", self.use_gradient, (None, True, False))
        if self.num_steps is not None:
            self.num_steps = count("num_steps", self.num_steps)
        if self.num_particles is not None:
            self.num_particles = count("num_particles", self.num_particles)
        if self.use_gradient is not None:
            self.use_gradient = bool(self.use_gradient)
        self._check_euler_options()
        if self.max_calls is not None:
            self._check_max_calls(self.max_calls)
        if self.tempering is not None:
            self._check_tempering(self.tempering)

    def _check_tempering(self, given: Any) -> None:
        if isinstance(given, bool) or not isinstance(given, numbers.Integral) or given < 0:
            raise ValueError(
                f"`tempering` is the number of sweeps in a draw, and got {given!r}. Pass a whole "
                "number such as 10, or 0 for none, or leave it out."
            )
        self.tempering = int(given)
        if given and (self.scheme == "euler" or self.max_calls is not None):
            raise ValueError(
                "`tempering` needs the default scheme, and takes hundreds of calls a sweep. Leave "
                "`scheme` and `max_calls` out."
            )

    def _check_max_calls(self, given: Any) -> None:
        # People write such a number as 1e5.
        is_whole = isinstance(given, float) and given.is_integer()
        self.max_calls = count("max_calls", int(given) if is_whole else given)
        if self.max_calls < MIN_CALLS:
            raise ValueError(
                f"`max_calls={given}` is too few to search for modes. Allow at least "
                f"{MIN_CALLS:,}; even in two dimensions, a whole search needs about 60,000."
            )
        if self.scheme == "euler":
            raise ValueError("`max_calls` needs the default scheme. Leave `scheme` out.")

    def _check_euler_options(self) -> None:
        if not 0 <= as_float(self.rho) < 1:
            raise ValueError(f"`rho` must be at least 0 and below 1; got {self.rho!r}.")
        chosen = self.drift != "stein" or self.fresh_particles or self.rho > 0
        if self.scheme != "euler" and (chosen or self.log_normalizer is not None):
            raise ValueError(
                "`drift`, `fresh_particles`, `rho` and `log_normalizer` belong to the published "
                'sampler. Pass `scheme="euler"` too, or leave them out.'
            )
        if self.rho > 0 and not math.isfinite(as_float(self.log_normalizer)):
            raise ValueError(
                "`rho` mixes the normalised target with N(0, βI), so it needs the normalising "
                "constant. Pass its logarithm as `log_normalizer`; `log_evidence` of a run with "
                "the default scheme estimates it."
            )
        if self.drift == "gradient":
            if self.use_gradient is False:
                raise ValueError(
                    '`drift="gradient"` needs gradients. Drop it, or `use_gradient=False`.'
                )
            self.use_gradient = True

    def request(self, num_warmup: int) -> Request:
        """What is asked of the fit."""
        if self.scheme == "euler":
            return Request(_EULER_SEARCH_EFFORT, looks_for_structure=False, tempering=0)
        return Request(num_warmup, self.num_particles, self.num_steps, tempering=self.tempering)

    @property
    def chosen_scheme(self) -> GuidedScheme | EulerScheme:
        """With its own settings."""
        if self.scheme == "guided":
            return GuidedScheme(self.num_particles)
        estimator = Estimator(
            self.beta, self.drift == "gradient", float(self.rho), float(self.log_normalizer or 0)
        )
        steps, particles = self.num_steps or _EULER_STEPS, self.num_particles or _EULER_PARTICLES
        return EulerScheme(Scheme(estimator, steps, particles, bool(self.fresh_particles)))


class Setup(NamedTuple):
    """All the arguments of `SFS`."""

    model: Callable[..., Any] | None
    potential_fn: Callable[[Any], Any] | None
    init_strategy: Callable[..., Any] | None
    progress_bar: bool
    start_from: dict[str, Any] | None  # the few draws of it that are used
    settings: Settings
    starts: Any = None  # for a potential function
