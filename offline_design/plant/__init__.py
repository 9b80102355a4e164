"""The model of a wave plant. It knows no file format and no design method."""
