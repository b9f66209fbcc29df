"""What depends on the device: how many points are evaluated at once, and how exactly."""

from typing import Any

import jax

from numpyro_sfs.core.density import Density

# On a CPU, this many points vectorise, and waste little on a last, part-filled batch. A bulky model
# needs only enough to share the reading of its data.
_BATCH, _BULKY_BATCH = 32, 8
# Past this many bytes of intermediate values for a point, a few points overflow a CPU's cache.
_BULKY_BYTES = 2**19
# A chunk hides the cost of a call, as long as copying it is not the larger cost.
_MAX_CHUNK, _MAX_CHUNK_COORDINATES = 512, 2**15
# In few dimensions that many points take less time than the call, so a chunk has this many numbers.
_MIN_CHUNK_COORDINATES = 2**13


def is_on_a_cpu() -> bool:
    """Whether that is where a program would run now."""
    device = jax.config.jax_default_device or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def is_bulky(bytes_per_point: int) -> bool:
    """See `Density.is_bulky`. No model fills an accelerator with one point."""
    return bytes_per_point > _BULKY_BYTES and is_on_a_cpu()


def points_at_once(density: Density) -> int:
    """In the fit. `Density.batch_size` is the most that `max_memory_mb` allows."""
    usual = _BULKY_BATCH if density.is_bulky else _BATCH
    # An accelerator is as quick on more points, and the ledger drops a costly model's padding.
    return min(density.batch_size, usual if is_on_a_cpu() and not density.is_costly else _MAX_CHUNK)


def points_in_a_draw(density: Density) -> int:
    """The same for the particles of a pick."""
    # `MCMC` compiles with XLA's defaults, which can be five times slower on a small, bulky batch.
    return 1 if density.is_bulky and not density.is_costly else density.batch_size


def chunk_shape(density: Density, dimension: int) -> tuple[int, int]:
    """That of the points which the fit hands over in one call: a whole number of batches."""
    batch = points_at_once(density)
    size = min(_MAX_CHUNK, _MAX_CHUNK_COORDINATES // dimension)
    if not (density.is_costly or density.is_bulky):
        size = max(size, _MIN_CHUNK_COORDINATES // dimension)
    return max(size // batch, 1) * batch, dimension


def full_precision() -> Any:
    """A context for exact matrix products, unless the user chose otherwise.

    By default accelerators round those of a batch, which one point at a time would not show. A CPU
    never does, and asking it for precision makes its small products five times slower.
    """
    ours = None if is_on_a_cpu() else "highest"
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or ours)
