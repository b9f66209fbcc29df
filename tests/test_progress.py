"""Progress, interrupts, and what importing the package leaves alone."""

import io
import sys
import threading
import types

import pytest
import seeds
from models import Y, folded
from montecarlo import python, run

from numpyro_sfs import SFS
from numpyro_sfs.interaction import interrupt, progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "enabled", "shown"),
    [
        (Terminal, True, True),
        (Notebook, True, True),
        (Terminal, False, False),
        (io.StringIO, True, False),
    ],
)
def test_the_fit_shows_its_stage_to_a_person(monkeypatch, stream, enabled, shown):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_REDRAW_INTERVAL", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    SFS(folded, progress_bar=enabled).init(seeds.key(), 1000, None, (Y,), {})
    text = sys.stderr.getvalue()
    assert "tempering" in text and "refining" in text if shown else text == ""


def test_a_worker_that_is_told_to_stop_does():
    with interrupt.Stop() as stop:
        pass
    with stop.watch(), pytest.raises(KeyboardInterrupt):
        run(folded, Y)


def test_importing_changes_no_global_setting():
    script = """
import os, warnings, jax, numpyro, numpyro.infer, scipy.stats, scipy.cluster.hierarchy
import jax.experimental.multihost_utils
def settings():
    return dict(jax.config.values), dict(os.environ), list(warnings.filters)
before = settings()
import numpyro_sfs
print(settings() == before)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
print(jax.device_count())
"""
    assert python("-c", script).split() == ["True", "3"]


def test_the_line_has_the_time_left_and_is_redrawn_while_a_stage_is_silent(monkeypatch):
    class Watched(Terminal):
        def write(self, text):
            if "about 01:20 left" in text:
                drawn.release()

    clock, drawn = iter(range(0, 1000, 10)), threading.Semaphore(0)
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    for name in "_DELAY", "_REDRAW_INTERVAL", "_TICK":
        monkeypatch.setattr(progress, name, 0)
    monkeypatch.setattr(sys, "stderr", Watched())
    with progress.fit_progress(True) as show:
        for fraction in 0.0, 0.1, 0.2:
            show("drawing", fraction)
        assert all(drawn.acquire(timeout=20) for _ in range(3))
