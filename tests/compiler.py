"""Compiling is most of the time that the tests take. This makes it quicker, and watches it."""

import contextlib
import logging
import logging.handlers
import os
import subprocess
import sys

import jax

# Each turns to an older generator of code, which is two or three times as quick. A version of XLA
# has one or the other, and ends the process if it is given a flag that it lacks.
_QUICK_FLAGS = "xla_cpu_use_fusion_emitters", "xla_cpu_use_new_xtile_lowering"
_PRINT_KNOWN_FLAGS = """
import contextlib, sys, jax
for flag in sys.argv[1:]:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x, compiler_options={flag: False}).lower(0).compile()
        print(f"--{flag}=false")
"""


def _configure(name, value):
    # Through the environment, the processes that tests start share it.
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


def prefer_quick_compiling(cache):
    """Call it before JAX compiles anything. Flags that the user has set are left as they are."""
    if "XLA_FLAGS" not in os.environ:
        probe = [sys.executable, "-c", _PRINT_KNOWN_FLAGS, *_QUICK_FLAGS]
        known = subprocess.check_output(probe, text=True).split()
        # For `optimising`: the higher levels take longer, and make these programs no faster.
        os.environ["XLA_FLAGS"] = " ".join([*known, "--xla_backend_optimization_level=1"])
    _configure("jax_compilation_cache_dir", str(cache))
    _configure("jax_persistent_cache_min_compile_time_secs", 0)
    _configure("jax_disable_most_optimizations", True)


def as_users_have_it(monkeypatch):
    """For the processes that a test starts."""
    for name in "XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR", "JAX_DISABLE_MOST_OPTIMIZATIONS":
        monkeypatch.delenv(name)


@contextlib.contextmanager
def optimising():
    _configure("jax_disable_most_optimizations", False)
    yield
    _configure("jax_disable_most_optimizations", True)


@contextlib.contextmanager
def watching():
    """Gives a list, which at the end has a line that names each program that was compiled."""

    def must_be_compiled(x):
        return x

    log, lines = logging.handlers.BufferingHandler(sys.maxsize), []
    logging.getLogger("jax").addHandler(log)
    with jax.log_compiles():
        yield lines
        jax.jit(must_be_compiled).lower(0).compile()
    logging.getLogger("jax").removeHandler(log)
    lines += [x.getMessage() for x in log.buffer if "XLA compilation" in x.getMessage()]
    assert lines and "must_be_compiled" in lines.pop(), "JAX's log has other words now"
