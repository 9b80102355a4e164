/* Each core's hardware watchdog. A sketch that hangs is started again, which applies the safe input.
 *
 * The core is told by its name, not by its headers: Teensy 4 has an <avr/wdt.h> that does nothing. */
#ifndef HARDWARE_WATCHDOG_H
#define HARDWARE_WATCHDOG_H

#include <Arduino.h>

#include "pdl_settings.h"

#define HANG_MS 250ul

#if defined(__AVR__) && defined(WDIE)
#include <avr/wdt.h>

/* A reset by the watchdog leaves it running at 16 ms. This stops it, before any constructor runs. */
__attribute__((naked, used, section(".init3"))) static void stop_watchdog() {
    MCUSR = 0;
    wdt_disable();
}

static bool start_watchdog() {
    wdt_enable(WDTO_250MS);
#ifndef USBCON /* a chip with its own USB needs the real reset, and its bootloader can bear one */
    WDTCSR |= _BV(WDIE);
#endif
    return true;
}

static void feed_watchdog() { wdt_reset(); }

/* The old bootloader of the Nano does not stop the watchdog, and so never ends after such a reset. The first
 * time-out therefore lets the pins float, as a reset would, and starts the sketch directly. Only a hang with
 * interrupts off lasts until the second, which is the reset. */
ISR(WDT_vect) {
    for (uint8_t pin = 0; pin < NUM_DIGITAL_PINS; pin++) {
        pinMode(pin, INPUT);
        digitalWrite(pin, LOW); /* takes the pin from its timer */
    }
#ifdef UCSR0B
    UCSR0B = 0;
#endif
    __asm volatile("jmp 0");
}

#elif defined(__IMXRT1062__) /* Teensy 4 */

static bool start_watchdog() {
    CCM_CCGR3 |= CCM_CCGR3_WDOG1(CCM_CCGR_ON);
    WDOG1_WMCR = 0;
    /* Half a second is its shortest time. SRS and WDA act at once if they are written as 0. */
    WDOG1_WCR = WDOG_WCR_WT(0) | WDOG_WCR_SRS | WDOG_WCR_WDA | WDOG_WCR_SRE | WDOG_WCR_WDT | WDOG_WCR_WDE;
    return WDOG1_WCR & WDOG_WCR_WDE;
}

static void feed_watchdog() {
    WDOG1_WSR = 0x5555;
    WDOG1_WSR = 0xAAAA;
}

#elif defined(ARDUINO_ARCH_RENESAS) /* Uno R4 */
#include <WDT.h>

static bool start_watchdog() { return WDT.begin(HANG_MS); }

static void feed_watchdog() { WDT.refresh(); }

#elif defined(ARDUINO_ARCH_ESP32) && ESP_ARDUINO_VERSION_MAJOR >= 3
#include <esp_task_wdt.h>

/* The core has usually started the task watchdog already, with seconds of patience and not for loop(). */
static bool start_watchdog() {
    esp_task_wdt_config_t config = {};
    config.timeout_ms = HANG_MS;
    config.trigger_panic = true;
    if (esp_task_wdt_reconfigure(&config) != ESP_OK && esp_task_wdt_init(&config) != ESP_OK) return false;
    return esp_task_wdt_status(NULL) == ESP_OK || esp_task_wdt_add(NULL) == ESP_OK;
}

static void feed_watchdog() { esp_task_wdt_reset(); }

#elif defined(ARDUINO_ARCH_STM32) /* STM32duino */
#include <IWatchdog.h>

static bool start_watchdog() {
    IWatchdog.begin(HANG_MS * 1000);
    return IWatchdog.isEnabled();
}

static void feed_watchdog() { IWatchdog.reload(); }

#elif defined(PDL_WATCHDOG_WAIVED)

static bool start_watchdog() { return true; }

static void feed_watchdog() {}

#else
#error "No watchdog is known for this core, so a hang would leave the actuators on. Add yours to this file, \
or write the folder with --waive-watchdog."
#endif

#endif
