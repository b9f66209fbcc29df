"""The diffusion and its discretisations, as pure functions of a log density."""
