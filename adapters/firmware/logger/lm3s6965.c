/* Board support for the Stellaris LM3S6965 as QEMU emulates it: start-up, console, watchdog and EEPROM. */
#include <stddef.h>
#include <stdint.h>

#include "board.h"
#include "logger.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define WATCHDOG_LOAD REGISTER(0x40000000)
#define WATCHDOG_CONTROL REGISTER(0x40000008)
#define UART_DATA REGISTER(0x4000c000)
#define UART_FLAGS REGISTER(0x4000c018)
#define UART_LINE_CONTROL REGISTER(0x4000c02c)
#define UART_CONTROL REGISTER(0x4000c030)
#define UART_INTERRUPT_MASK REGISTER(0x4000c038)
#define SYSTICK_CONTROL REGISTER(0xe000e010)
#define SYSTICK_RELOAD REGISTER(0xe000e014)
#define NVIC_ENABLE REGISTER(0xe000e100)
#define NVIC_CLEAR_PENDING REGISTER(0xe000e280)
#define INTERRUPT_CONTROL REGISTER(0xe000ed04)
#define RESET_CONTROL REGISTER(0xe000ed0c)

#define WATCHDOG_COUNT_AND_RESET 0x3u
#define UART_RECEIVE_EMPTY 0x10u
#define UART_TRANSMIT_FULL 0x20u
#define UART_8N1_WITH_FIFO 0x70u
#define UART_ENABLE 0x301u
#define UART_RECEIVE_INTERRUPTS 0x50u
#define UART_INTERRUPT (1u << 5)
#define SYSTICK_RUN_AND_INTERRUPT 0x7u
#define SYSTICK_CLEAR_PENDING (1u << 25)
#define RESET_REQUEST 0x05fa0004u

/* QEMU's board has no EEPROM. A file on the host stands in, which Arm's semihosting reaches. */
#define HOST_OPEN 0x01u
#define HOST_CLOSE 0x02u
#define HOST_WRITE 0x05u
#define HOST_READ 0x06u
#define HOST_GET_COMMAND_LINE 0x15u
#define HOST_MODE_READ 1u
#define HOST_MODE_WRITE 5u

#define TICKS_PER_SECOND 12500000u
/* The watchdog resets the board when this has run out twice: 4 ms, far more than a command needs. */
#define COMMAND_TICKS (TICKS_PER_SECOND / 500)
/* The watchdog cannot be stopped, so sleep gets its longest period. */
#define SLEEP_TICKS UINT32_MAX

/* The linker script keeps this out of the image, so that neither a loader nor a reset clears it. */
extern struct {
    uint32_t mark;
    uint64_t random;
} retained;
#define RETAINED_MARK 0x5eed1e55u

extern uint32_t stack_top;

static void put(char character) {
    while (UART_FLAGS & UART_TRANSMIT_FULL) {
    }
    UART_DATA = (uint8_t)character;
}

static char get(void) {
    WATCHDOG_LOAD = SLEEP_TICKS;
    while (UART_FLAGS & UART_RECEIVE_EMPTY) {
        /* Interrupts are masked: one that is pending only ends the sleep. */
        __asm__ volatile("wfi");
        NVIC_CLEAR_PENDING = UART_INTERRUPT;
        INTERRUPT_CONTROL = SYSTICK_CLEAR_PENDING;
        WATCHDOG_LOAD = SLEEP_TICKS;
    }
    return (char)UART_DATA;
}

void board_print(const char *text) {
    while (*text != '\0') {
        put(*text++);
    }
}

unsigned board_throw_die(void) {
    /* A linear congruential generator, of which only the high bits are random enough. */
    retained.random = retained.random * 6364136223846793005u + 1442695040888963407u;
    return (unsigned)(((retained.random >> 32) * BOARD_DIE_FACES) >> 32);
}

void board_spin(void) {
    __asm__ volatile("nop");
}

void board_reboot(void) {
    RESET_CONTROL = RESET_REQUEST;
    for (;;) {
    }
}

static int32_t call_host(uint32_t operation, uint32_t *arguments) {
    register uint32_t r0 __asm__("r0") = operation;
    register uint32_t *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return (int32_t)r0;
}

/* Reads or writes the file that the emulator's command line names. A missing one reads as `value`. */
static unsigned char access_eeprom(uint32_t mode, uint32_t operation, unsigned char value) {
    char path[256];
    uint32_t line[] = {(uintptr_t)path, sizeof path};
    if (call_host(HOST_GET_COMMAND_LINE, line) != 0) {
        return value;
    }
    uint32_t opening[] = {line[0], mode, line[1]};
    const int32_t file = call_host(HOST_OPEN, opening);
    if (file >= 0) {
        uint32_t transfer[] = {(uint32_t)file, (uintptr_t)&value, sizeof value};
        call_host(operation, transfer);
        call_host(HOST_CLOSE, transfer);
    }
    return value;
}

unsigned char board_load(void) {
    return access_eeprom(HOST_MODE_READ, HOST_READ, 0);
}

void board_store(unsigned char value) {
    access_eeprom(HOST_MODE_WRITE, HOST_WRITE, value);
}

static void read_line(char *line, size_t size) {
    size_t length = 0;
    for (char character = get(); character != '\r' && character != '\n'; character = get()) {
        if (length + 1 < size) {
            line[length++] = character;
            put(character);
        }
    }
    line[length] = '\0';
    board_print("\r\n");
}

static void start_peripherals(void) {
    __asm__ volatile("cpsid i");
    UART_LINE_CONTROL = UART_8N1_WITH_FIFO;
    UART_INTERRUPT_MASK = UART_RECEIVE_INTERRUPTS;
    UART_CONTROL = UART_ENABLE;
    NVIC_ENABLE = UART_INTERRUPT;
    SYSTICK_RELOAD = TICKS_PER_SECOND;
    SYSTICK_CONTROL = SYSTICK_RUN_AND_INTERRUPT;
    WATCHDOG_LOAD = SLEEP_TICKS;
    WATCHDOG_CONTROL = WATCHDOG_COUNT_AND_RESET;
}

static void boot(void) {
    if (retained.mark != RETAINED_MARK) {
        retained.mark = RETAINED_MARK;
        retained.random = 1;
    }
    start_peripherals();
    board_print("\r\nlogger 1.0\r\n");
    logger_start();

    struct logger logger = {0};
    for (;;) {
        char line[32];
        board_print("> ");
        read_line(line, sizeof line);
        WATCHDOG_LOAD = COMMAND_TICKS;
        logger_command(&logger, line);
    }
}

/* Handles the non-maskable interrupt and hard faults. */
static void await_watchdog(void) {
    for (;;) {
    }
}

__attribute__((section(".vectors"), used)) static const uintptr_t vectors[] = {
    (uintptr_t)&stack_top,
    (uintptr_t)boot,
    (uintptr_t)await_watchdog,
    (uintptr_t)await_watchdog,
};
