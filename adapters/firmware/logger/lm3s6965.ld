MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 256K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 64K
}

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
    .variables : { *(.data*) *(.bss*) } > RAM
}

ASSERT(SIZEOF(.variables) == 0, "the start-up code sets up no global variables")
retained = ORIGIN(RAM);
stack_top = ORIGIN(RAM) + LENGTH(RAM);
