"""Writes a board's firmware folder from `csrc/`, a port and the generated matrices."""
