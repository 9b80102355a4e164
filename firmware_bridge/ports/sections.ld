/* Where the parts of the firmware go, in the FLASH and RAM of the script that includes this one. */
ENTRY(on_reset)

SECTIONS {
    .text : { KEEP(*(.vectors)) KEEP(*(.device_vectors)) *(.text*) *(.rodata*) } > FLASH
    .ARM.exidx : { *(.ARM.exidx*) } > FLASH
    .data : ALIGN(8) { data_start = .; *(.data*) data_end = .; } > RAM AT > FLASH
    .bss : ALIGN(8) { bss_start = .; *(.bss*) *(COMMON) bss_end = .; } > RAM
    data_image = LOADADDR(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
    ASSERT(stack_top - bss_end >= 2K, "no room is left for the stack")
}
