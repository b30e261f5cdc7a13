"""The kinds of model, which never import each other, and `from_spec`, which picks one."""
