/* STM32duino's watchdog library. */
inline struct MockIWatchdog {
    void begin(uint32_t us) { printf("watchdog %u\n", us / 1000); }
    bool isEnabled() { return WATCHDOG_STARTS; }
    void reload() { puts("fed"); }
} IWatchdog;
