"""The marks by which pdeloop's own files are recognised, whatever their names."""

LOG_MAGIC = b"\x89PDLOG\r\n"
COMPENSATOR_FORMAT = "pdeloop compensator"
