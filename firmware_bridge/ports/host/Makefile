# make                    builds build/firmware, under ASan and UBSan unless SANITIZE is emptied
# make emulate            runs it, and names the pseudo-terminal of its UART
# make emulate PORT=PATH  joins its UART to that port instead
SANITIZE = -fsanitize=address,undefined -fno-sanitize-recover=all
WARNINGS = -Wall -Wextra -Werror
SOURCES = $(wildcard *.c src/*.c)
BUILT_WITH = build/settings

build/firmware: $(SOURCES) $(wildcard *.h src/*.h) Makefile $(BUILT_WITH)
	$(CC) -std=c99 -O1 -g -ffp-contract=off $(WARNINGS) $(SANITIZE) -Isrc $(SOURCES) -o $@

emulate: build/firmware
	$< $(if $(PORT),'$(PORT)')

SETTINGS = $(strip $(CC) $(WARNINGS) $(SANITIZE) $(SOURCES))
include settings.mk

clean:
	rm -rf build

.PHONY: emulate clean
