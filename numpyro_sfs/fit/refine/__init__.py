"""Improve the mixture on the target itself. Start at `refiner.py`."""
