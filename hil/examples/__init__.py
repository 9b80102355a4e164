"""The packaged plant files, and the gallery that lists and copies them."""
