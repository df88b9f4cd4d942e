/* What the logger needs from the board that it runs on. */
#ifndef BOARD_H
#define BOARD_H

void board_print(const char *text);

/* Throws a fair die with faces 0 to BOARD_DIE_FACES - 1. It stands in for the analogue world. */
#define BOARD_DIE_FACES 4
unsigned board_throw_die(void);

/* One turn of a busy wait. It does not feed the watchdog. */
void board_spin(void);

void board_reboot(void);

/* One byte of EEPROM, which outlasts a power cut. It is 0 on a new board. */
unsigned char board_load(void);
void board_store(unsigned char value);

#endif
