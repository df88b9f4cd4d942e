/* A battery-powered data logger that writes to a memory card. */
#ifndef LOGGER_H
#define LOGGER_H

#include <stdbool.h>

/* All false after a boot. */
struct logger {
    bool is_mounted;
    bool has_unwritten_sample;
};

/* Checks the stored settings at a boot. */
void logger_start(void);

/* Carries out one line from the console, and prints its reply. */
void logger_command(struct logger *logger, const char *line);

#endif
