/*
 * The other CPUs' way from real mode to Rust. The trampoline is copied to a page below 1 MiB,
 * which is free again once they have all started.
 */
.pushsection .data.trampoline, "aw"
.code16
.global trampoline_start, trampoline_end
trampoline_start:
    cli
    cld
    lgdtl %cs:trampoline_gdt - trampoline_start
    mov %cs:trampoline_tables - trampoline_start, %eax
    enable_long_mode
    ljmpl *%cs:trampoline_target - trampoline_start

/* The boot CPU fills in the addresses. */
trampoline_tables:
    .long 0
trampoline_target:
    .long 0
    .short CODE_64
trampoline_gdt:
    .short GDT_LIMIT
    .long 0
trampoline_end:
.popsection

.pushsection .text.boot, "ax"
.code64
ap_entry64:
    load_data_segments 0
    mov {page_table_root}(%rip), %rax
    mov %rax, %cr3
    /* The CPUs start all at once. Each takes the next block, whose end is its stack. */
    mov ${block_size}, %esp
    lock xadd %rsp, {next_block}(%rip)
    add ${block_size}, %rsp
    xor %ebp, %ebp
    call {ap_entry}
.popsection
