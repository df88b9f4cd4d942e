/*
 * The logger's commands. They hold two bugs on purpose:
 * - `eject` cuts the card's power but keeps the unwritten sample, and a `sync` then polls a busy line
 *   that nothing drives.
 * - `calibrate` turns to the other copy of the settings before the first is written again. So a second
 *   `calibrate` erases the last good copy, and a power cut then loses the settings.
 */
#include "logger.h"

#include "board.h"

/* The EEPROM holds two copies of the settings, so that one is whole while the other is rewritten. */
#define FIRST_IS_ERASED 1u
#define SECOND_IS_ERASED 2u
#define BOTH_ARE_ERASED (FIRST_IS_ERASED | SECOND_IS_ERASED)
#define SECOND_IS_NEXT 4u

void logger_start(void) {
    if ((board_load() & BOTH_ARE_ERASED) == BOTH_ARE_ERASED) {
        board_print("ERR settings lost\r\n");
        board_store(0);
    }
}

static void calibrate(void) {
    const unsigned stored = board_load();
    const unsigned erased = (stored & SECOND_IS_NEXT) ? SECOND_IS_ERASED : FIRST_IS_ERASED;
    board_store((unsigned char)((stored | erased) ^ SECOND_IS_NEXT));
    board_print("OK\r\n");
}

static void commit(void) {
    board_store((unsigned char)(board_load() & SECOND_IS_NEXT));
    board_print("OK\r\n");
}

static void mount(struct logger *logger) {
    /* The card misses its start-up deadline one time in four. */
    if (!logger->is_mounted && board_throw_die() == 0) {
        board_print("ERR card timeout\r\n");
        return;
    }
    logger->is_mounted = true;
    board_print("OK mounted\r\n");
}

static void sample(struct logger *logger) {
    if (!logger->is_mounted) {
        board_print("ERR no card\r\n");
        return;
    }
    logger->has_unwritten_sample = true;
    board_print("OK\r\n");
}

static void eject(struct logger *logger) {
    logger->is_mounted = false;
    board_print("OK\r\n");
}

static void sync(struct logger *logger) {
    /* Without power on the card, the line floats high half of the time. */
    if (logger->has_unwritten_sample && !logger->is_mounted && board_throw_die() < 2) {
        for (;;) {
            board_spin();
        }
    }
    logger->has_unwritten_sample = false;
    board_print("OK\r\n");
}

static void battery(const struct logger *logger) {
    /* The card's current pulls the voltage down, and the last digit is noise. */
    const char digit[] = {(char)('0' + board_throw_die()), '\0'};
    board_print(logger->is_mounted ? "3.5" : "3.7");
    board_print(digit);
    board_print(" V\r\n");
}

static bool is(const char *line, const char *command) {
    while (*line != '\0' && *line == *command) {
        line++;
        command++;
    }
    return *line == *command;
}

void logger_command(struct logger *logger, const char *line) {
    if (is(line, "mount")) {
        mount(logger);
    } else if (is(line, "sample")) {
        sample(logger);
    } else if (is(line, "eject")) {
        eject(logger);
    } else if (is(line, "sync")) {
        sync(logger);
    } else if (is(line, "battery")) {
        battery(logger);
    } else if (is(line, "calibrate")) {
        calibrate();
    } else if (is(line, "commit")) {
        commit();
    } else if (is(line, "init")) {
        *logger = (struct logger){0};
        board_print("OK idle\r\n");
    } else if (is(line, "reboot")) {
        board_reboot();
    } else if (!is(line, "")) {
        board_print("ERR unknown command\r\n");
    }
}
