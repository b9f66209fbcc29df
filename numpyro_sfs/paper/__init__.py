"""The samplers of Wang and Zhang (arXiv:2512.23965) as published, and their baselines."""
