"""Fitting a plant file's parameters to records of u and y, on the exact transfer matrix."""
