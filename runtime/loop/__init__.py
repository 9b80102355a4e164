"""The fixed-step loop: its settings, the checks before arming, and the handle that other threads hold."""
