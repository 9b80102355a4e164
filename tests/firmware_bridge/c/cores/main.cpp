/* What the Arduino tools make of a sketch, for three turns of its loop. */
#include <Arduino.h>

#include "firmware.ino"

int main() {
    setup();
    for (int turn = 0; turn < 3; turn++) loop();
}
