"""The arguments of `SFS`, checked, with each scheme's defaults filled in."""

import dataclasses
import math
import numbers
from typing import Any

from numpyro_sfs.diffusion.drifts import Estimator
from numpyro_sfs.diffusion.euler import Scheme

# Enough for nearly every draw to jump, even where a few times more mass lies than q expects.
_GUIDED_PARTICLES = 16
# The paper's settings.
_EULER_STEPS, _EULER_PARTICLES = 1000, 200


def _as_float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def positive_number(name: str, value: Any, example: float) -> float:
    """`value` as a float, if it is positive and finite."""
    if not 0 < _as_float(value) < math.inf:
        raise ValueError(
            f"`{name}` must be a positive, finite number, such as {example}; got {value!r}."
        )
    return float(value)


def count(name: str, value: Any) -> int:
    """`value` as an int, if it is a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"`{name}` must be an integer of at least 1; got {value!r}.")
    return int(value)


def _one_of(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        raise ValueError(f"Unknown `{name}` {value!r}. Use one of {choices}.")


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

    def __post_init__(self) -> None:
        self.beta = positive_number("beta", self.beta, 2)
        self.max_memory_mb = positive_number("max_memory_mb", self.max_memory_mb, 256)
        _one_of("scheme", self.scheme, ("guided", "euler"))
        _one_of("drift", self.drift, ("stein", "gradient"))
        _one_of("use_gradient", self.use_gradient, (None, True, False))
        if self.num_steps is not None:
            self.num_steps = count("num_steps", self.num_steps)
        if self.num_particles is not None:
            self.num_particles = count("num_particles", self.num_particles)
        if self.use_gradient is not None:
            self.use_gradient = bool(self.use_gradient)
        self._check_euler_options()

    def _check_euler_options(self) -> None:
        if not 0 <= _as_float(self.rho) < 1:
            raise ValueError(f"`rho` must be at least 0 and below 1; got {self.rho!r}.")
        chosen = self.drift != "stein" or self.fresh_particles or self.rho > 0
        if self.scheme != "euler" and (chosen or self.log_normalizer is not None):
            raise ValueError(
                "`drift`, `fresh_particles`, `rho` and `log_normalizer` belong to the published "
                'sampler. Pass `scheme="euler"` too, or leave them out.'
            )
        if self.rho > 0 and not math.isfinite(_as_float(self.log_normalizer)):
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

    @property
    def guided_particles(self) -> int:
        """Fresh points for each pick of the guided scheme."""
        chosen = self.num_particles if self.scheme == "guided" else None
        return chosen or _GUIDED_PARTICLES

    @property
    def euler(self) -> Scheme:
        """The settings of the Euler scheme."""
        estimator = Estimator(
            self.beta, self.drift == "gradient", float(self.rho), float(self.log_normalizer or 0)
        )
        steps, particles = self.num_steps or _EULER_STEPS, self.num_particles or _EULER_PARTICLES
        return Scheme(estimator, steps, particles, bool(self.fresh_particles))
