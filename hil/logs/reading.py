"""The log readers, under the names that `hil` exports."""

from runtime.log.reader import Log, LogFile, read_log

__all__ = ["Log", "LogFile", "read_log"]
