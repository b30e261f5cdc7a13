"""Structural equation models in the form v = Bv + u."""

from nlmestep.models.ram.constructors import RAM, check_syntax, ram_from_spec

__all__ = ["RAM", "check_syntax", "ram_from_spec"]
