/* One segment at 1 MiB, which is also what the address fields of the Multiboot header describe. */
ENTRY(start32)
PHDRS { image PT_LOAD FLAGS(7); }
SECTIONS {
    . = 1M;
    image_start = .;
    .text : { KEEP(*(.multiboot)) *(.text .text.*) } :image
    .rodata : { *(.rodata .rodata.*) }
    .data : { *(.data .data.*) *(.got .got.*) }
    data_end = .;
    .bss : { *(.bss .bss.*) }
    image_end = .;
    /DISCARD/ : { *(.eh_frame*) *(.note*) }
}
