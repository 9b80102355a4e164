# make                    builds build/firmware.elf and build/firmware.bin, and build/emulated.elf for QEMU
# make upload             flashes it through an ST-LINK, with st-flash
# make emulate            runs it under QEMU, which names the pseudo-terminal of its UART
# make emulate PORT=PATH  joins its UART to that port instead

# The board's crystal: 8 on a Discovery, 25 on a Black Pill. On a Nucleo, whose ST-LINK gives the clock, it is
# 8 with CRYSTAL_BYPASS = 1. With 0 the chip runs on its own oscillator, which may be 1 % off.
# Set them here. On the command line they hold for that one call, so `make upload` needs them too.
CRYSTAL_MHZ = 0
CRYSTAL_BYPASS = 0

CROSS = arm-none-eabi-
CPU = -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16
WARNINGS = -Wall -Wextra -Werror
FLAGS = $(CPU) -std=c99 -O2 -g -ffp-contract=off -ffunction-sections -fdata-sections $(WARNINGS) -Isrc \
    -DCRYSTAL_MHZ=$(CRYSTAL_MHZ) -DCRYSTAL_BYPASS=$(CRYSTAL_BYPASS)
SOURCES = $(wildcard *.c src/*.c)
BUILT_WITH = build/settings
INPUTS = $(SOURCES) $(wildcard *.h *.ld src/*.h) Makefile $(BUILT_WITH)
LINK = -nostartfiles --specs=nano.specs -Tstm32f4.ld -Wl,--gc-sections
UART = $(if $(PORT),serial$(COMMA)path=$(realpath $(PORT)),pty)
COMMA = ,

all: build/firmware.elf build/emulated.elf

build/firmware.elf: $(INPUTS)
	$(CROSS)gcc $(FLAGS) -DUNDER_QEMU=0 $(SOURCES) $(LINK) -o $@
	$(CROSS)objcopy -O binary $@ build/firmware.bin
	$(CROSS)size $@

build/emulated.elf: $(INPUTS)
	$(CROSS)gcc $(FLAGS) -DUNDER_QEMU=1 $(SOURCES) $(LINK) -o $@

upload: build/firmware.elf
	st-flash --reset write build/firmware.bin 0x08000000

emulate: build/emulated.elf
	qemu-system-arm -machine netduinoplus2 -display none -nic none -monitor stdio -kernel $< \
	    -chardev '$(UART),id=uart' -serial null -serial chardev:uart

SETTINGS = $(strip $(CROSS) $(FLAGS) $(SOURCES) $(LINK))
include settings.mk

clean:
	rm -rf build

.PHONY: all upload emulate clean
