"""The plant file: its TOML, its tables and its sections, read into a `Spec`."""
