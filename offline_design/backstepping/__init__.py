"""The backstepping method of Deutscher, Gehring and Kern, from a `Spec` to a realisation."""
