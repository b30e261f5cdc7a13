"""Structural equation models in the form v = Bv + u."""

from nlmestep.models.ram.constructors import RAM, check_syntax, ram_from_spec
from nlmestep.models.ram.nested import invariance_models, shifted_difference

__all__ = ["RAM", "check_syntax", "invariance_models", "ram_from_spec", "shifted_difference"]
