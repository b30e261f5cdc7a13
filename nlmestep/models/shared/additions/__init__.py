"""What can be added to abbreviated code.

`offer.py` lists the candidates and builds the model that has them all. For a covariate effect,
`covariates.py` describes the data item, `placements.py` finds its place in the code,
and `effects.py` writes it.
"""
