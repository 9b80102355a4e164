"""The exact response of a plant in the frequency domain."""
