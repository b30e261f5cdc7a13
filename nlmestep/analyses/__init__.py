"""What goes on from a fit. Each analysis has a package, and none imports another."""
