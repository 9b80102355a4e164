/* The port to the Arduino cores: their Serial and their microsecond counter. */
#include "pdeloop.h"

#include <Arduino.h>

#include "hardware_watchdog.h"

void pdl_begin() {
    Serial.begin(PDL_BAUD);
    bool is_guarded = start_watchdog(); /* first, since pdl_start already calls the converters */
    pdl_start();
    while (!is_guarded) delay(1); /* it holds the safe input, and answers no host */
}

size_t pdl_uart_read(uint8_t *bytes, size_t size) {
    size_t count = 0;
    for (int byte; count < size && (byte = Serial.read()) >= 0;) bytes[count++] = (uint8_t)byte;
    return count;
}

/* A core that does not count its room always says 0, as the UART of the Uno R4 WiFi does. It gets a few bytes
 * at a time, so that the wait in its write stays short. */
size_t pdl_uart_write(const uint8_t *bytes, size_t size) {
    enum { FEW_BYTES = 16 };
    static bool counts_room;
    int room = Serial.availableForWrite();
    if (room > 0) counts_room = true;
    else room = counts_room ? 0 : FEW_BYTES;
    return room ? Serial.write(bytes, size < (size_t)room ? size : (size_t)room) : 0;
}

uint32_t pdl_micros() { return micros(); }

void pdl_idle(uint32_t) { feed_watchdog(); }
