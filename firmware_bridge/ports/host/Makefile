# make                    builds build/firmware, under ASan and UBSan unless SANITIZE is emptied
# make emulate            runs it, and names the pseudo-terminal of its UART
# make emulate PORT=PATH  joins its UART to that port instead
SANITIZE = -fsanitize=address,undefined -fno-sanitize-recover=all
WARNINGS = -Wall -Wextra -Werror
SOURCES = $(wildcard *.c src/*.c)

build/firmware: $(SOURCES) $(wildcard *.h src/*.h) Makefile build/settings
	$(CC) -std=c99 -O1 -g -ffp-contract=off $(WARNINGS) $(SANITIZE) -Isrc $(SOURCES) -o $@

emulate: build/firmware
	$< $(if $(PORT),'$(PORT)')

# The variables of the last build. If one has changed, here or on the command line, all is built again.
export SETTINGS = $(strip $(CC) $(WARNINGS) $(SANITIZE) $(SOURCES))
ifneq ($(SETTINGS),$(shell cat build/settings 2>/dev/null))
.PHONY: build/settings
endif
build/settings:
	@mkdir -p $(@D)
	@printf '%s\n' "$$SETTINGS" > $@

clean:
	rm -rf build

.PHONY: emulate clean
