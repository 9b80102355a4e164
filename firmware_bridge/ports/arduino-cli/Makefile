# make                    builds it with arduino-cli, which must have the board's core installed
# make upload PORT=PATH   flashes it
#
# For another board of the family, give its FQBN. This folder is also a sketchbook for the Arduino IDE.
FQBN = @FQBN@

firmware:
	arduino-cli compile --fqbn '$(FQBN)' --libraries libraries --output-dir build firmware

upload: firmware
	$(if $(PORT),,$(error name the board's port, as in: make upload PORT=/dev/ttyACM0))
	arduino-cli upload --fqbn '$(FQBN)' --port '$(PORT)' --input-dir build firmware

clean:
	rm -rf build

.PHONY: firmware upload clean
