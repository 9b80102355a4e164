// Analog in, PWM out. The scales, limits and safe input are in the library's pdl_settings.h.
#include <pdeloop.h>

#ifdef PDL_ACTUATOR_MAX_COUNTS // only the io role has converters

#if !defined(ARDUINO_ARCH_ESP32)
static const uint8_t SENSOR_PINS[] = {A0, A1, A2, A3, A4, A5};
static const uint8_t ACTUATOR_PINS[] = {9, 10, 3, 11, 5, 6};
#elif defined(CONFIG_IDF_TARGET_ESP32)
static const uint8_t SENSOR_PINS[] = {36, 39, 34, 35, 32, 33};
static const uint8_t ACTUATOR_PINS[] = {25, 26, 27, 18, 19, 23}; // none of these moves while it boots
#else
#error "list the SENSOR_PINS and ACTUATOR_PINS of your kind of ESP32 here"
#endif
static_assert(PDL_N_Y <= sizeof SENSOR_PINS && PDL_N_U <= sizeof ACTUATOR_PINS, "list a pin for each channel");

#ifdef __AVR__
static_assert(PDL_ACTUATOR_MAX_COUNTS <= 255,
              "analogWrite takes 0 to 255: write to your converter in pdl_actuator_write, and remove this check");
#else
static const int SENSOR_BITS = pdl_bits(PDL_SENSOR_MAX_COUNTS), ACTUATOR_BITS = pdl_bits(PDL_ACTUATOR_MAX_COUNTS);
static_assert(SENSOR_BITS <= 16 && ACTUATOR_BITS <= 16,
              "the core's converters have at most 16 bits: use yours below, and remove this check");
#endif

int32_t pdl_sensor_read(uint8_t channel) { return analogRead(SENSOR_PINS[channel]); }

#ifdef ARDUINO_ARCH_ESP32
static const uint32_t PWM_HZ = 20000000 >> ACTUATOR_BITS; // half of what a clock of 40 MHz allows

// A pin floats until it is first written, which is with the safe input.
void pdl_actuator_write(uint8_t channel, int32_t counts) {
    static bool attached[PDL_N_U];
    if (!attached[channel]) attached[channel] = ledcAttach(ACTUATOR_PINS[channel], PWM_HZ, ACTUATOR_BITS);
    ledcWrite(ACTUATOR_PINS[channel], counts);
}
#else
void pdl_actuator_write(uint8_t channel, int32_t counts) { analogWrite(ACTUATOR_PINS[channel], counts); }
#endif

#endif

void setup() {
#if defined(PDL_ACTUATOR_MAX_COUNTS) && !defined(__AVR__)
    analogReadResolution(SENSOR_BITS);
#ifndef ARDUINO_ARCH_ESP32
    analogWriteResolution(ACTUATOR_BITS);
#endif
#endif
    pdl_begin();
}

void loop() { pdl_poll(); }
