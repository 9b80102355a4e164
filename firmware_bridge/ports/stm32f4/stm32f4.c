/* The port to an STM32F4 at 84 MHz: USART2 on PA2 and PA3, TIM2 as the clock, and the independent watchdog.
 *
 * QEMU's chip has no clock tree: nothing there gets ready, its core runs at 168 MHz and its timers at 1 GHz. */
#include "stm32f4.h"

#include "cortex.h"
#include "pdl_port.h"
#include "pdl_settings.h"

#if CRYSTAL_MHZ && (CRYSTAL_MHZ < 4 || CRYSTAL_MHZ > 26)
#error "CRYSTAL_MHZ must be from 4 to 26, or 0 for the chip's own oscillator"
#endif

#define CORE_MHZ (UNDER_QEMU ? 168u : 84u)
#define TIMER_MHZ (UNDER_QEMU ? 1000u : 84u)
#define USART_HZ 42000000u
#define LONGEST_SLEEP_US 50000u /* within SysTick's 24 bits, and well within the watchdog */

enum { IRQ_USART2 = 38, TX_PIN = 2, RX_PIN = 3, AF_USART2 = 7, PULL_UP = 1 };
enum { USART_ORE = 1 << 3, USART_RXNE = 1 << 5, USART_TXE = 1 << 7 };
enum { USART_RE = 1 << 2, USART_TE = 1 << 3, USART_RXNEIE = 1 << 5, USART_TXEIE = 1 << 7, USART_UE = 1 << 13 };
enum { USART_ON = USART_UE | USART_TE | USART_RE | USART_RXNEIE };
enum { RCC_HSEON = 1 << 16, RCC_HSERDY = 1 << 17, RCC_HSEBYP = 1 << 18, RCC_PLLON = 1 << 24, RCC_PLLRDY = 1 << 25 };
enum { PLL_FIELDS = 0x0F437FFF, PLL_N_336 = 336 << 6, PLL_P_4 = 1 << 16, PLL_HSE = 1 << 22, PLL_Q_7 = 7 << 24 };
enum { RCC_SW_PLL = 2, RCC_SWS_PLL = 8, RCC_APB1_HALVED = 4 << 10 };
enum { FLASH_TWO_WAITS = 2, FLASH_CACHES = 7 << 8 };
enum { IWDG_UNLOCK = 0x5555, IWDG_FEED = 0xAAAA, IWDG_START = 0xCCCC };
enum { SYSTICK_ON_WITH_INTERRUPT = 7 };

static ring received, to_send;

/* Reading SR and then DR also clears an overrun, which would otherwise interrupt for ever. */
static void on_usart(void) {
    while (USART2->SR & (USART_RXNE | USART_ORE)) ring_put(&received, (uint8_t)USART2->DR);
    while (!ring_is_empty(&to_send) && USART2->SR & USART_TXE) USART2->DR = ring_take(&to_send);
    USART2->CR1 = ring_is_empty(&to_send) ? USART_ON : USART_ON | USART_TXEIE;
}

void on_systick(void) { SYSTICK->CTRL = 0; }

DEVICE_VECTORS = {[IRQ_USART2] = on_usart};

size_t pdl_uart_read(uint8_t *bytes, size_t size) { return ring_read(&received, bytes, size); }

size_t pdl_uart_write(const uint8_t *bytes, size_t size) {
    size_t count = ring_write(&to_send, bytes, size);
    mask_interrupts();
    on_usart();
    unmask_interrupts();
    return count;
}

uint32_t pdl_micros(void) { return TIM2->CNT; }

void pdl_idle(uint32_t at_most_us) {
    if (!at_most_us) return;
    mask_interrupts(); /* a byte that comes between the test and the sleep still ends the sleep */
    if (ring_is_empty(&received)) {
        SYSTICK->LOAD = (at_most_us < LONGEST_SLEEP_US ? at_most_us : LONGEST_SLEEP_US) * CORE_MHZ;
        SYSTICK->VAL = 0;
        SYSTICK->CTRL = SYSTICK_ON_WITH_INTERRUPT;
        sleep_until_interrupt();
    }
    unmask_interrupts();
}

static void await(word *status, uint32_t bits) {
    while (!UNDER_QEMU && (*status & bits) != bits) {
    }
}

/* It counts a quarter of an oscillator of its own, of 17 to 47 kHz: 250 ms at the usual 32 kHz. */
static void start_watchdog(void) {
    IWDG->KR = IWDG_START;
    IWDG->KR = IWDG_UNLOCK;
    IWDG->PR = 0;
    IWDG->RLR = 2000;
    while (IWDG->SR) {
    }
    IWDG->KR = IWDG_FEED;
}

/* The source is divided to 1 MHz, multiplied by 336 and divided by 4. APB1 may have only half of that. */
static void start_pll(void) {
    uint32_t source = CRYSTAL_MHZ ? PLL_HSE | CRYSTAL_MHZ : 16;
    if (CRYSTAL_MHZ) {
        if (CRYSTAL_BYPASS) RCC->CR |= RCC_HSEBYP;
        RCC->CR |= RCC_HSEON;
        await(&RCC->CR, RCC_HSERDY);
    }
    RCC->PLLCFGR = (RCC->PLLCFGR & ~(uint32_t)PLL_FIELDS) | source | PLL_N_336 | PLL_P_4 | PLL_Q_7;
    RCC->CR |= RCC_PLLON;
    await(&RCC->CR, RCC_PLLRDY);
    FLASH_ACR = FLASH_TWO_WAITS | FLASH_CACHES;
    await(&FLASH_ACR, FLASH_TWO_WAITS);
    RCC->CFGR = RCC_APB1_HALVED;
    RCC->CFGR = RCC_APB1_HALVED | RCC_SW_PLL;
    await(&RCC->CFGR, RCC_SWS_PLL);
}

static void start_microseconds(void) {
    start_clocks(&RCC->APB1ENR, APB1_TIM2);
    TIM2->PSC = TIMER_MHZ - 1;
    TIM2->ARR = 0xFFFFFFFFu;
    TIM2->EGR = TIM_UG; /* the prescaler is taken up only at an update */
    TIM2->CR1 = TIM_CEN;
}

static void start_usart(void) {
    start_clocks(&RCC->AHB1ENR, AHB1_GPIOA);
    start_clocks(&RCC->APB1ENR, APB1_USART2);
    set_field(&GPIOA->PUPDR, 2, RX_PIN, PULL_UP);
    connect_pin(GPIOA, TX_PIN, AF_USART2);
    connect_pin(GPIOA, RX_PIN, AF_USART2);
    USART2->BRR = (USART_HZ + PDL_BAUD / 2) / PDL_BAUD;
    USART2->CR1 = USART_ON;
    enable_interrupt(IRQ_USART2);
}

int main(void) {
    start_watchdog();
    start_pll();
    start_microseconds();
    start_usart();
    pdl_start();
    for (;;) {
        IWDG->KR = IWDG_FEED;
        pdl_poll();
    }
}
