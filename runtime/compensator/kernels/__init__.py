"""The compiled steppers, which take a compensator through one tick."""
