"""From a compensator and its plant to a board's firmware."""
