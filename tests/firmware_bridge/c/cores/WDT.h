/* The Uno R4's watchdog library. */
inline struct MockWdt {
    int begin(uint32_t ms) { return printf("watchdog %u\n", ms), WATCHDOG_STARTS; }
    void refresh() { puts("fed"); }
} WDT;
