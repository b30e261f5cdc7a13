"""Keeping results and loading them again: the results folder and its JSON records."""
