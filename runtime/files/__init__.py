"""Reading text and CSV files as people save them, and writing a file without destroying another."""
