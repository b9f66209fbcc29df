"""Every form in which a run is stored, with its migrations."""
