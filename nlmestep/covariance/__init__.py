"""The covariance step. `step.py` reads from top to bottom as R, S, the sandwich and the diagnosis."""
