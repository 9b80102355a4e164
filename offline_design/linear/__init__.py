"""Linear controllers and plants that the user gives: a PID, matrices, or a system of another library."""
