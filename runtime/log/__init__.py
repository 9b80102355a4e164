"""The log of a run: its layout, its writer, its reader and its replay."""
