"""The commands that gather, show and convert results."""
