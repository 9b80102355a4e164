"""A plant in physical variables and equations, and its change to Riemann variables."""
