/* The memory of the smallest common STM32F4, the F401CC. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x08000000, LENGTH = 256K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 64K
}

INCLUDE sections.ld
