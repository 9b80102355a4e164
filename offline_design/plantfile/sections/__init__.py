"""The sections of a plant file besides the plant itself, each a validated model."""
