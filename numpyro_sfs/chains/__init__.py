"""How the chains of a run are set up and started."""
