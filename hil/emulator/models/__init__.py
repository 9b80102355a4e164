"""The compiled plant models, and the rig that puts a sensor and an actuator around one."""
