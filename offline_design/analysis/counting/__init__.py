"""Counts and finds the poles of a sampled loop on the exact plant, by the argument principle."""
