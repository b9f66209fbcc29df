"""Warm-up for a model whose discrete sites are sampled: walkers in, tables out."""
