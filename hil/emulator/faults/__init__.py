"""A scenario's faults: reading it, planning each in ticks, and the compiled injector."""
