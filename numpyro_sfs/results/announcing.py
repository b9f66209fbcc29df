"""Remember which warnings a container's run has raised, for as long as the container lives.

It is not stored with the container, so whoever loads a file hears them anew.
"""

import contextlib
import weakref
from typing import Any

from numpyro_sfs.checks.findings import Announcer

# Containers have no hash.
_announcers: dict[int, Announcer] = {}


def announced_by(container: Any, announcer: Announcer) -> Any:
    """The container, which from now on shares this announcer."""
    with contextlib.suppress(TypeError):  # what stands in for a container has no weak references
        weakref.finalize(container, _announcers.pop, id(container), None)
        _announcers[id(container)] = announcer
    return container


def announcer_of(container: Any) -> Announcer:
    """That of the run which made it, or else a new one."""
    if id(container) not in _announcers:
        announced_by(container, Announcer())
    return _announcers.get(id(container), Announcer())
