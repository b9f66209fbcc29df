"""Warm-up, in plain NumPy: a function of points in, a reference and a plan out.

`warmup.py` has the stages in order, and `recipe.py` says what each kind of model gets in them.
Every decision rests on counts and never on the clock, so a random key fixes the fit.
"""
