# make                    builds build/firmware.elf and build/firmware.bin
# make emulate            runs it under QEMU, which names the pseudo-terminal of its UART
# make emulate PORT=PATH  joins its UART to that port instead
CROSS = arm-none-eabi-
CPU = -mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-d16
WARNINGS = -Wall -Wextra -Werror
FLAGS = $(CPU) -std=c99 -O2 -g -ffp-contract=off -ffunction-sections -fdata-sections $(WARNINGS) -Isrc
SOURCES = $(wildcard *.c src/*.c)
BUILT_WITH = build/settings
UART = $(if $(PORT),serial$(COMMA)path=$(realpath $(PORT)),pty)
COMMA = ,

build/firmware.elf: $(SOURCES) $(wildcard *.h *.ld src/*.h) Makefile $(BUILT_WITH)
	$(CROSS)gcc $(FLAGS) $(SOURCES) -nostartfiles --specs=nano.specs -Tmps2.ld -Wl,--gc-sections -o $@
	$(CROSS)objcopy -O binary $@ build/firmware.bin
	$(CROSS)size $@

emulate: build/firmware.elf
	qemu-system-arm -machine mps2-an500 -display none -nic none -monitor stdio -kernel $< \
	    -chardev '$(UART),id=uart' -serial chardev:uart

SETTINGS = $(strip $(CROSS) $(FLAGS) $(SOURCES))
include settings.mk

clean:
	rm -rf build

.PHONY: emulate clean
