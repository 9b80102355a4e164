/* ESP-IDF 5's task watchdog, already started by the core, with no task subscribed. */
enum esp_err_t { ESP_OK, ESP_ERR_INVALID_STATE, ESP_ERR_NOT_FOUND };

struct esp_task_wdt_config_t {
    uint32_t timeout_ms, idle_core_mask;
    bool trigger_panic;
};

inline esp_err_t esp_task_wdt_init(const esp_task_wdt_config_t *) { return ESP_ERR_INVALID_STATE; }
inline esp_err_t esp_task_wdt_reconfigure(const esp_task_wdt_config_t *config) {
    if (config->trigger_panic) printf("watchdog %u\n", config->timeout_ms);
    return ESP_OK;
}
inline esp_err_t esp_task_wdt_status(void *) { return ESP_ERR_NOT_FOUND; }
inline esp_err_t esp_task_wdt_add(void *) { return WATCHDOG_STARTS ? ESP_OK : ESP_ERR_INVALID_STATE; }
inline esp_err_t esp_task_wdt_reset() { return puts("fed"), ESP_OK; }
