"""The search for modes.

`scout.py` says what a scout is, `sending.py` sends those that the recipe lists, and `table.py`
decides which of their reports are the same mode. The scouts themselves are in `lbfgs.py`,
`differences.py`, `smc.py`, `amis.py`, `hmc_chains.py`, `scan.py` and `guess.py`.
"""
