"""A log of any length, made by repeating the ticks of a real one."""

import numpy as np

from runtime.log.writer import LogWriter


def write_long_log(path, log, ticks, edit=lambda records: None):
    """`edit` may change each batch of records before it is written."""
    writer = LogWriter(path, log.header, log.compensator.to_bytes())
    writer.open()
    for first in range(0, ticks, 500):
        numbers = np.arange(first, min(first + 500, ticks))
        records = log.records[numbers % len(log)]
        records["tick"] = numbers
        edit(records)
        writer.ticks(first, records)
    writer.close()
    return path
