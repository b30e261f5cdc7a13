"""The delta method, and tests of equations in the parameters."""
