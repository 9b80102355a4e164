"""The kernel equations of the controller and the observer, and their solver."""
