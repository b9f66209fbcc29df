"""Warm-up: a log density in, a fitted reference out."""
