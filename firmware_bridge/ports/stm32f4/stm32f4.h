/* The registers of an STM32F401, F405, F407, F411 or F446 that the port uses, by the names of ST's RM0090. */
#ifndef STM32F4_H
#define STM32F4_H

#include <stdint.h>

typedef volatile uint32_t word;

typedef struct {
    word CR, PLLCFGR, CFGR, unused[9], AHB1ENR, unused_too[3], APB1ENR, APB2ENR;
} rcc_registers;

typedef struct {
    word MODER, OTYPER, OSPEEDR, PUPDR, IDR, ODR, BSRR, LCKR, AFR[2];
} gpio_registers;

typedef struct {
    word SR, DR, BRR, CR1;
} usart_registers;

typedef struct {
    word CR1, CR2, SMCR, DIER, SR, EGR, CCMR[2], CCER, CNT, PSC, ARR, unused, CCR[4];
} timer_registers;

typedef struct {
    word SR, CR1, CR2, SMPR1, SMPR2, unused[8], SQR3, unused_too[5], DR;
} adc_registers;

typedef struct {
    word KR, PR, RLR, SR;
} iwdg_registers;

typedef struct {
    word CTRL, LOAD, VAL;
} systick_registers;

#define TIM2 ((timer_registers *)0x40000000u)
#define TIM4 ((timer_registers *)0x40000800u)
#define IWDG ((iwdg_registers *)0x40003000u)
#define USART2 ((usart_registers *)0x40004400u)
#define ADC1 ((adc_registers *)0x40012000u)
#define ADC_CCR (*(word *)0x40012304u)
#define GPIOA ((gpio_registers *)0x40020000u)
#define GPIOB ((gpio_registers *)0x40020400u)
#define RCC ((rcc_registers *)0x40023800u)
#define FLASH_ACR (*(word *)0x40023C00u)
#define SYSTICK ((systick_registers *)0xE000E010u)

enum { AHB1_GPIOA = 1, AHB1_GPIOB = 2, APB1_TIM2 = 1, APB1_TIM4 = 4, APB1_USART2 = 1 << 17, APB2_ADC1 = 1 << 8 };
enum { TIM_CEN = 1, TIM_UG = 1 };
enum { PIN_ALTERNATE = 2, PIN_ANALOG = 3 };

/* A peripheral needs two cycles after its clock starts, which the read gives it. */
static inline void start_clocks(word *enable, uint32_t peripherals) {
    *enable |= peripherals;
    (void)*enable;
}

static inline void set_field(word *bits, unsigned width, unsigned index, uint32_t value) {
    *bits = (*bits & ~(((1u << width) - 1) << width * index)) | value << width * index;
}

static inline void connect_pin(gpio_registers *port, unsigned pin, uint32_t function) {
    set_field(&port->AFR[pin / 8], 4, pin % 8, function);
    set_field(&port->MODER, 2, pin, PIN_ALTERNATE);
}

#endif
