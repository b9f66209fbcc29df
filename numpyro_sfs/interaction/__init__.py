"""How the package speaks to its user: warnings, refusals, progress and interrupts."""
