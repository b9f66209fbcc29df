"""The one loop that `sample` runs, and the one record of a finished run."""
