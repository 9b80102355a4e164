"""The compiled part of the loop, which runs without the GIL."""
