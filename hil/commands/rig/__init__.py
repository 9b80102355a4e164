"""The commands that drive, prepare or watch a rig."""
