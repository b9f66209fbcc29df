"""The search for modes.

`scout.py` says what a scout is, `sending.py` sends those that the recipe lists, and `table.py`
pools their reports into modes. The scouts themselves are in `lbfgs.py`, `differences.py`, `smc.py`,
`amis.py`, `hmc_chains.py`, `scan.py`, `guess.py` and `offered.py`.
"""
