"""Plain `pytest` runs the quick tier, and `pytest --long` adds the tests that are marked `long`."""

import pytest


def in_long_tier(*values):
    """One case of a test whose other cases are quick."""
    return pytest.param(*values, marks=pytest.mark.long)
