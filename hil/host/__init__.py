"""Measures and diagnoses this PC for real-time work."""
