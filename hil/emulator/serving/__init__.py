"""The emulator on a port: its protocol server, its process and its record."""
