"""The standard algorithms that the rest of the fit shares, one of each."""
