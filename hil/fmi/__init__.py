"""Exports a controller or a plant as an FMI 2.0 co-simulation FMU. The C files here are its sources."""
