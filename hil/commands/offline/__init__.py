"""The commands that need only a plant file."""
