"""The closed loop in one process, in virtual time, and its plots."""
