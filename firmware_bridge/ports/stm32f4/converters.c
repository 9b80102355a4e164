/* The chip's own converters: ADC1 in, and PWM from TIM4 out. Put yours in their place if you have others.
 *
 * QEMU's ADC has no inputs and never finishes, so there each sensor reads an actuator's duty back. */
#include "pdl_port.h"
#include "pdl_settings.h"
#include "stm32f4.h"

#ifdef PDL_ACTUATOR_MAX_COUNTS /* only the io role has converters */

#if PDL_N_Y > 6 || PDL_N_U > 4 || PDL_SENSOR_MAX_COUNTS != 4095 || PDL_ACTUATOR_MAX_COUNTS > 65535
#error "these converters are 6 sensors of 12 bits and 4 actuators of up to 16: write yours in this file"
#endif

/* The ADC's inputs 0 to 7 are PA0 to PA7, and 8 is PB0. The actuators are PB6 to PB9. */
static const uint8_t ADC_INPUTS[] = {0, 1, 4, 6, 7, 8};
enum { FIRST_PWM_PIN = 6, AF_TIM4 = 2 };

enum { ADC_EOC = 2, ADC_ADON = 1, ADC_SWSTART = 1 << 30, ADC_AT_21_MHZ = 1 << 16, ADC_84_CYCLES = 4 };
enum { ADC_WAKES_US = 4, TIM_PRELOADED_PWM = 0x68 };

static void start_adc(void) {
    start_clocks(&RCC->AHB1ENR, AHB1_GPIOA | AHB1_GPIOB);
    start_clocks(&RCC->APB2ENR, APB2_ADC1);
    ADC_CCR = ADC_AT_21_MHZ;
    for (unsigned i = 0; i < PDL_N_Y; i++) {
        set_field(&(ADC_INPUTS[i] < 8 ? GPIOA : GPIOB)->MODER, 2, ADC_INPUTS[i] % 8, PIN_ANALOG);
        set_field(&ADC1->SMPR2, 3, ADC_INPUTS[i], ADC_84_CYCLES);
    }
    ADC1->CR2 = ADC_ADON;
    for (uint32_t start_us = pdl_micros(); pdl_micros() - start_us <= ADC_WAKES_US;) {
    }
}

/* A conversion takes 5 us. One that never ends is a hang, which the watchdog ends. */
int32_t pdl_sensor_read(uint8_t channel) {
    if (!(ADC1->CR2 & ADC_ADON)) start_adc();
    ADC1->SQR3 = ADC_INPUTS[channel];
    ADC1->CR2 = ADC_ADON | ADC_SWSTART;
    while (!UNDER_QEMU && !(ADC1->SR & ADC_EOC)) {
    }
    uint32_t counts = ADC1->DR;
    return (int32_t)(UNDER_QEMU ? TIM4->CCR[channel % PDL_N_U] : counts);
}

/* The pin floats until its first duty is in place, which is that of the safe input. */
static void start_pwm(uint8_t channel, int32_t counts) {
    start_clocks(&RCC->AHB1ENR, AHB1_GPIOB);
    start_clocks(&RCC->APB1ENR, APB1_TIM4);
    TIM4->ARR = PDL_ACTUATOR_MAX_COUNTS - 1; /* the highest count is always on; 4095 gives 20.5 kHz */
    set_field(&TIM4->CCMR[channel / 2], 8, channel % 2, TIM_PRELOADED_PWM);
    TIM4->CCR[channel] = (uint32_t)counts;
    TIM4->EGR = TIM_UG;
    set_field(&TIM4->CCER, 4, channel, 1);
    TIM4->CR1 = TIM_CEN;
    connect_pin(GPIOB, FIRST_PWM_PIN + channel, AF_TIM4);
}

void pdl_actuator_write(uint8_t channel, int32_t counts) {
    static uint8_t started[PDL_N_U];
    if (!started[channel]) start_pwm(channel, counts);
    started[channel] = 1;
    TIM4->CCR[channel] = (uint32_t)counts;
}

#endif
