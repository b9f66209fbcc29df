"""The moves of a guided draw, in pure JAX. `move.py` is their interface; `draw.py` runs them."""
