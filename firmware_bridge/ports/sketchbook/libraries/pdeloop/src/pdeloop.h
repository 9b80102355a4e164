/* What a sketch includes. */
#ifndef PDELOOP_H
#define PDELOOP_H

#include "pdl_codec.h"
#include "pdl_port.h"
#include "pdl_settings.h"

/* Call it at the end of setup(), and pdl_poll() from loop(). It takes Serial and the hardware watchdog. */
void pdl_begin();

/* The width of a converter whose highest count is `counts`. */
constexpr int pdl_bits(uint32_t counts) { return counts ? 1 + pdl_bits(counts >> 1) : 0; }

#endif
