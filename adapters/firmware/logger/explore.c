/*
 * A board for the host that runs each command in each state with each face of the die. Tests build the
 * logger's exact model from its output, which has one line for each: STATE COMMAND NEXT_STATE REPLY.
 */
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "board.h"
#include "logger.h"

static unsigned face;
static unsigned throws;
static char reply[64];
static jmp_buf watchdog;

void board_print(const char *text) {
    strncat(reply, text, sizeof reply - strlen(reply) - 1);
}

unsigned board_throw_die(void) {
    if (++throws > 1) {
        abort(); /* The lines would no longer be equally likely. */
    }
    return face;
}

void board_spin(void) {
    longjmp(watchdog, 1);
}

void board_reboot(void) {
    longjmp(watchdog, 1);
}

static unsigned char eeprom;

unsigned char board_load(void) {
    return eeprom;
}

void board_store(unsigned char value) {
    eeprom = value;
}

static void explore(int state, const char *command) {
    struct logger logger = {.is_mounted = state & 1, .has_unwritten_sample = state & 2};
    throws = 0;
    reply[0] = '\0';
    if (setjmp(watchdog) != 0) {
        printf("%d %s 0 (reboot)\n", state, command);
        return;
    }
    logger_command(&logger, command);
    reply[strcspn(reply, "\r")] = '\0';
    printf("%d %s %d %s\n", state, command, logger.is_mounted + 2 * logger.has_unwritten_sample, reply);
}

int main(int count, char **commands) {
    _Static_assert(sizeof(struct logger) == 2, "every field must be part of the state's number");
    for (int state = 0; state < 4; state++) {
        for (int index = 1; index < count; index++) {
            for (face = 0; face < BOARD_DIE_FACES; face++) {
                explore(state, commands[index]);
            }
        }
    }
    return 0;
}
