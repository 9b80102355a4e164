/* The least of each 32-bit Arduino core that the sketch needs. Each call prints a line, and the test reads them. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef ROOM
#define ROOM 64 /* what availableForWrite gives */
#endif
#ifndef WATCHDOG_STARTS
#define WATCHDOG_STARTS 1
#endif

enum { A0 = 14, A1, A2, A3, A4, A5 };

struct MockSerial {
    void begin(unsigned long baud) { printf("baud %lu\n", baud); }
    int read() { return -1; }
    int availableForWrite() { return ROOM; }
    size_t write(const uint8_t *, size_t size) { return printf("sent %zu\n", size), size; }
};
inline MockSerial Serial;

inline unsigned long micros() { return 0; }
inline void delay(unsigned long) { exit(puts("halted") < 0); }
inline int analogRead(uint8_t) { return 0; }
inline void analogReadResolution(int bits) { printf("adc %d\n", bits); }

#ifdef ARDUINO_ARCH_ESP32
#define ESP_ARDUINO_VERSION_MAJOR 3
#define CONFIG_IDF_TARGET_ESP32 1
inline bool ledcAttach(uint8_t, uint32_t, uint8_t bits) { return printf("pwm %d\n", bits); }
inline bool ledcWrite(uint8_t, uint32_t duty) { return printf("duty %u\n", duty); }
#else
inline void analogWriteResolution(int bits) { printf("pwm %d\n", bits); }
inline void analogWrite(uint8_t, int duty) { printf("duty %d\n", duty); }
#endif

#ifdef __IMXRT1062__
#define CCM_CCGR_ON 3
#define CCM_CCGR3_WDOG1(n) ((n) << 16)
#define WDOG_WCR_WT(n) ((n) << 8)
enum { WDOG_WCR_WDE = 4, WDOG_WCR_WDT = 8, WDOG_WCR_SRS = 16, WDOG_WCR_WDA = 32, WDOG_WCR_SRE = 64 };
inline uint32_t CCM_CCGR3;
inline uint16_t WDOG1_WMCR;

inline struct MockControl {
    int value;
    void operator=(int bits) {
        value = WATCHDOG_STARTS && CCM_CCGR3 == 3 << 16 ? bits : 0;
        printf("watchdog %d\n", bits & WDOG_WCR_SRS ? 500 * (1 + (bits >> 8)) : 0);
    }
    operator int() { return value; }
} WDOG1_WCR;

inline struct MockService {
    int last;
    void operator=(int word) {
        if (last == 0x5555 && word == 0xAAAA) puts("fed");
        last = word;
    }
} WDOG1_WSR;
#endif
