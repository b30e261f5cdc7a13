"""How far an approximate objective, and its estimates, are from the exact ones."""
