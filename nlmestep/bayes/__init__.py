"""Draws from the posterior of any model, by Hamiltonian sampling. `steps/sampling.py` runs it as a step."""
