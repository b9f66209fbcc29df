"""The two schemes as Markov chains: how each starts a state, and how it advances one."""
