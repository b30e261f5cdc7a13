"""Mixed models written as a Python function, which is traced into abbreviated code."""

from nlmestep.tracing.mixed_model import MixedModel

__all__ = ["MixedModel"]
