"""Showing a result in Python: its summary, its plot and its data frame. Importing it needs NumPy alone."""
