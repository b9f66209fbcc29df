"""Let `sample` and `compare` take a model of PyMC or Bambi, and tell what else they were given."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from numpyro_sfs.interaction.precision import enable_x64
from numpyro_sfs.interaction.progress import fit_progress
from numpyro_sfs.results.inference_data import Contents


def _is_a_model_of(library: str, model: Any) -> bool:
    """Whoever has one has imported its library."""
    return library in sys.modules and isinstance(model, sys.modules[library].Model)


@contextlib.contextmanager
def in_numpyro(
    model: Any, has_arguments: bool, asked: Contents, shows_progress: bool
) -> Iterator[tuple[Callable[..., Any], Contents]]:
    """The NumPyro model and what its container is to hold, while JAX has the model's precision."""
    is_bambi = _is_a_model_of("bambi", model)
    if not (is_bambi or _is_a_model_of("pymc", model)):
        yield model, asked
        return
    if has_arguments:
        raise TypeError(
            "A PyMC model takes no arguments. Set its data with `pm.set_data`, and check the names "
            "of the keywords: `draws`, `tune`, `chains` and `random_seed` are here `num_samples`, "
            "`num_warmup`, `num_chains` and `seed`."
        )
    if asked.extra_groups:
        raise ValueError(
            "For a PyMC model, leave `extra_groups` out. PyMC's `sample_prior_predictive`, "
            "`sample_posterior_predictive` and `stats.compute_log_prior` make those groups."
        )
    from numpyro_sfs.model import from_pymc

    with enable_x64(from_pymc.is_double()):
        with fit_progress(shows_progress) as show:
            show("translating the model", 0.0)
            found = (from_pymc.BambiTranslation if is_bambi else from_pymc.Translation)(model)
        coords, dims = found.coords | (asked.coords or {}), found.dims | (asked.dims or {})
        yield found, asked._replace(coords=coords, dims=dims, constants=found.constants)
