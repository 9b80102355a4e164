"""A run of the loop against the emulator or a port, with its summary and its plots."""
