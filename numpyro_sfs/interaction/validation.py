"""Refuse a bad argument, by its name and with what would be right."""

import math
import numbers
from typing import Any


def as_float(value: Any) -> float:
    """`value` as a float, or NaN if it is no number."""
    try:
        return math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def positive_number(name: str, value: Any, example: float) -> float:
    """`value` as a float, if it is positive and finite."""
    if not 0 < as_float(value) < math.inf:
        raise ValueError(
            f"`{name}` must be a positive, finite number, such as {example}; got {value!r}."
        )
    return float(value)


def count(name: str, value: Any) -> int:
    """`value` as an int, if it is a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"`{name}` must be an integer of at least 1; got {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: tuple) -> None:
    """Refuse a value that is not among the choices."""
    if value not in choices:
        raise ValueError(f"Unknown `{name}` {value!r}. Use one of {choices}.")
