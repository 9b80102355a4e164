"""A plant in absolute values, with nonlinear terms: its steady state, and the linear plant about that."""
