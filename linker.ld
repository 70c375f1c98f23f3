/*
 * The hypervisor's image: position-independent, and linked at 0 so that an address in a backtrace
 * is an offset. Loaders copy it from the file in one piece, as its Multiboot headers tell them to,
 * so everything up to __file_end must lie in the file as it does in memory.
 */
ENTRY(boot_entry)

PHDRS {
    text PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data PT_LOAD FLAGS(6);
    dynamic PT_DYNAMIC;
}

SECTIONS {
    . = 0;
    .text : {
        __image_start = .;
        KEEP(*(.multiboot))
        *(.text .text.*)
        . = ALIGN(4K);
        __text_end = .;
    } :text

    .rodata : { *(.rodata .rodata.*) } :rodata
    .dynsym : { *(.dynsym) }
    .dynstr : { *(.dynstr) }
    .hash : { *(.hash) }
    .gnu.hash : { *(.gnu.hash) }
    .rela.dyn : {
        __relocations_start = .;
        *(.rela.dyn)
        __relocations_end = .;
    }
    /* Relocated before the page tables that make them read-only are in use. */
    .data.rel.ro : { *(.data.rel.ro .data.rel.ro.*) }
    .dynamic : { *(.dynamic) } :rodata :dynamic
    .got : { *(.got .got.plt) } :rodata

    .data : ALIGN(4K) {
        __data_start = .;
        *(.data .data.*)
        . = ALIGN(8);
        __file_end = .;
    } :data

    .bss (NOLOAD) : {
        *(.bss .bss.*)
        . = ALIGN(4K);
        __bss_end = .;
        *(.noinit .noinit.*)
        /* The boot CPU's block. src/cpu/local.rs says why it is aligned to its size. */
        . = ALIGN(128K);
        __boot_block = .;
        . += 128K;
        __image_end = .;
    }

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .interp .note.*) }
}
