# make                    builds build/firmware.hex for an Arduino Uno
# make upload PORT=PATH   flashes it with avrdude; add UPLOAD_BAUD=57600 for a Nano with the old bootloader
# make emulate            runs it under simavr, and names the pseudo-terminal of its UART
# make emulate PORT=PATH  joins its UART to that port instead
#
# This folder is also a sketchbook for the Arduino IDE.
ARDUINO = /usr/share/arduino/hardware/arduino/avr
CORE = $(ARDUINO)/cores/arduino
LIBRARY = libraries/pdeloop/src
WARNINGS = -Wall -Wextra -Werror
FLAGS = -mmcu=atmega328p -DF_CPU=16000000L -DARDUINO=10807 -DARDUINO_AVR_UNO -DARDUINO_ARCH_AVR -Os \
    -ffunction-sections -fdata-sections -I$(CORE) -I$(ARDUINO)/variants/standard -I$(LIBRARY)
AS_C = avr-gcc $(FLAGS) -std=gnu11
# Debian's avr-g++ has no DECIMAL_DIG, which the core's String needs.
AS_CXX = avr-g++ $(FLAGS) -std=gnu++11 -fno-exceptions -fno-threadsafe-statics -DDECIMAL_DIG=__DECIMAL_DIG__
# The flash beside the bootloader, and the RAM less 384 bytes of stack.
FLASH_BYTES = 32256
RAM_BYTES = 1664
UPLOAD_BAUD = 115200

BUILT_WITH = build/core/settings
HEADERS = $(wildcard $(LIBRARY)/*.h)
OURS = $(patsubst $(LIBRARY)/%,build/%.o,$(wildcard $(LIBRARY)/*.c $(LIBRARY)/*.cpp)) build/firmware.ino.o
THEIRS = $(patsubst $(CORE)/%,build/core/%.o,$(wildcard $(CORE)/*.c $(CORE)/*.cpp $(CORE)/*.S))

build/firmware.hex: build/firmware.elf
	avr-objcopy -O ihex -R .eeprom $< $@

build/firmware.elf: $(OURS) build/core.a
	avr-gcc $(FLAGS) -Wl,--gc-sections $^ -lm -o $@
	@avr-size $@ | awk 'NR == 2 { flash = $$1 + $$2; ram = $$2 + $$3; \
	    print "flash", flash, "of $(FLASH_BYTES) bytes, RAM", ram, "of $(RAM_BYTES)"; \
	    exit flash > $(FLASH_BYTES) || ram > $(RAM_BYTES) }'

build/firmware.ino.o: firmware/firmware.ino $(HEADERS) $(BUILT_WITH)
	$(AS_CXX) $(WARNINGS) -include Arduino.h -x c++ -c $< -o $@
build/%.c.o: $(LIBRARY)/%.c $(HEADERS) $(BUILT_WITH)
	$(AS_C) $(WARNINGS) -c $< -o $@
build/%.cpp.o: $(LIBRARY)/%.cpp $(HEADERS) $(BUILT_WITH)
	$(AS_CXX) $(WARNINGS) -c $< -o $@

build/core.a: $(THEIRS)
	@rm -f $@
	@avr-ar rcs $@ $^
build/core/%.cpp.o: $(CORE)/%.cpp $(BUILT_WITH)
	@$(AS_CXX) -w -c $< -o $@
build/core/%.o: $(CORE)/% $(BUILT_WITH)
	@$(AS_C) -w -c $< -o $@

build/simulator: simulator.c terminal.h $(BUILT_WITH)
	$(CC) -O2 $(WARNINGS) $< -lsimavr -o $@

emulate: build/simulator build/firmware.elf
	$^ $(if $(PORT),'$(PORT)')

upload: build/firmware.hex
	$(if $(PORT),,$(error name the board's port, as in: make upload PORT=/dev/ttyACM0))
	avrdude -p atmega328p -c arduino -b $(UPLOAD_BAUD) -P '$(PORT)' -U flash:w:$<:i

SETTINGS = $(strip $(AS_C) $(AS_CXX) $(CC) $(WARNINGS) $(FLASH_BYTES) $(RAM_BYTES))
include settings.mk

clean:
	rm -rf build

.DELETE_ON_ERROR:
.PHONY: emulate upload clean
