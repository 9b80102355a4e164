"""The robust method: one small sampled controller, tuned on the exact responses of a set of plants."""
