"""What is done with a finished log, ours or another logger's: export and replay."""
