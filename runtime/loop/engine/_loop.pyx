# distutils: sources = runtime/realtime/_os.c firmware_bridge/csrc/pdl_codec.c firmware_bridge/csrc/pdl_host.c
"""The compiled loop. From start to stop it is one call without the GIL, which returns a `Stop` code."""

include "_loop_ring.pxi"
include "_loop_records.pxi"
include "_loop_channel.pxi"
include "_loop_guard.pxi"
include "_loop_tick.pxi"
include "_loop_mailbox.pxi"
include "_loop_clocks.pxi"
