"""From the continuous gains to a sampled state space or delay line, and the choice between them."""
