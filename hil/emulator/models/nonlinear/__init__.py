"""What the true plant has beyond the linear one: its laws at the ends, and its sources along the lines."""
