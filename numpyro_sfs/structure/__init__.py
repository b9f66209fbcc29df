"""Symmetries and angles: the maps, for NumPy and JAX arrays alike, and how they are found.

Start at `symmetry.py` for the maps, and at `look.py` for the finding.
"""
