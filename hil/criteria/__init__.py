"""Pass criteria, and the view of a run that they judge. `hil.testing` and campaigns use them."""
