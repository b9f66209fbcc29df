"""Warm-up, in plain NumPy: a function of points in, a reference and a plan out.

Start at `warmup.py`. Every decision rests on counts and never on the clock, so a key fixes the fit.
"""
