/*
 * From the boot loader's 32-bit mode to Rust, at whatever address the image lies.
 *
 * The image moves itself by copying itself and entering the copy as a loader would, so all of
 * this may run twice.
 */
.set CODE_64, 0x08
.set CODE_32, 0x10
.set DATA_32, 0x18

.set CR0_PAGING, 1 << 31
.set CR0_HOST, CR0_PAGING | 0x10033     /* and WP, NE, ET, MP, PE */
.set CR4_PAE, 1 << 5
.set MSR_EFER, 0xc0000080
.set EFER_HOST, 0x900                   /* NXE, LME */
.set CPUID_LONG_MODE_AND_NX, 1 << 29 | 1 << 20
.set PRESENT_WRITABLE, 0x3
.set LARGE_PAGE, 0x80
.set COM1, 0x3f8
.set VGA_TEXT, 0xb8000

/* Takes the root of the page tables in EAX. Serves 16 and 32-bit code alike. */
.macro enable_long_mode
    mov %eax, %cr3
    mov $CR4_PAE, %eax
    mov %eax, %cr4
    mov $MSR_EFER, %ecx
    mov $EFER_HOST, %eax
    xor %edx, %edx
    wrmsr
    mov $CR0_HOST, %eax
    mov %eax, %cr0
.endm

.macro load_data_segments selector
    mov $\selector, %eax
    .irp segment, ds, es, fs, gs, ss
        mov %eax, %\segment
    .endr
.endm

.pushsection .text.boot, "ax"
.code32
.global boot_entry
boot_entry:
    cli
    cld
    /* Finding our address takes a call, so borrow a word of the boot information as its stack. */
    mov (%ebx), %ecx
    lea 4(%ebx), %esp
    call .Lhere
.Lhere:
    pop %ebp
    mov %ecx, (%ebx)
    lea __image_end - .Lhere(%ebp), %esp
    push %ebx
    push %eax

    mov $0x80000001, %eax
    cpuid
    not %edx
    test $CPUID_LONG_MODE_AND_NX, %edx
    jnz .Lunsuitable_cpu

    /* Zero the statics and the early tables, then map the first 4 GiB with large pages. */
    lea __file_end - .Lhere(%ebp), %edi
    lea __bss_end - .Lhere(%ebp), %ecx
    sub %edi, %ecx
    shr $2, %ecx
    xor %eax, %eax
    rep stosl
    lea .Learly_tables - .Lhere(%ebp), %ebx
    lea 0x1000 + PRESENT_WRITABLE(%ebx), %eax
    mov %eax, (%ebx)
1:  add $0x1000, %eax
    mov %eax, 0x1000(%ebx, %ecx, 8)
    inc %ecx
    cmp $4, %ecx
    jb 1b
    lea 0x2000(%ebx), %edi
    mov $LARGE_PAGE | PRESENT_WRITABLE, %eax
1:  mov %eax, (%edi)
    add $8, %edi
    add $0x200000, %eax
    jnc 1b

    /* The other CPUs come the same way, so leave the addresses in their trampoline. */
    mov %ebx, trampoline_tables - .Lhere(%ebp)
    lea ap_entry64 - .Lhere(%ebp), %eax
    mov %eax, trampoline_target - .Lhere(%ebp)
    lea .Lgdt - .Lhere(%ebp), %eax
    mov %eax, trampoline_gdt + 2 - .Lhere(%ebp)

    lgdt trampoline_gdt - .Lhere(%ebp)
    mov %ebx, %eax
    enable_long_mode
    pop %edi
    pop %esi
    lea .Llong_mode - .Lhere(%ebp), %eax
    push $CODE_64
    push %eax
    lret

/* Says so on the screen and on COM1, with the speed that firmware left there. */
.Lunsuitable_cpu:
    lea .Lunsuitable_message - .Lhere(%ebp), %esi
    mov $VGA_TEXT, %edi
1:  mov $COM1 + 5, %dx
    mov $0x10000, %ecx
2:  in %dx, %al
    test $0x20, %al                     /* the transmitter has room */
    loopz 2b
    lodsb
    mov $COM1, %dx
    out %al, %dx
    mov $0x07, %ah                      /* grey on black */
    stosw
    cmpb $0, (%esi)
    jne 1b
1:  hlt
    jmp 1b

.Lleave_long_mode:
    load_data_segments DATA_32
    mov $CR0_HOST & ~CR0_PAGING, %eax
    mov %eax, %cr0
    mov %edi, %eax
    mov %esi, %ebx
    jmp *%ebp

.code64
.Llong_mode:
    load_data_segments 0
    lea __image_end(%rip), %rsp
    /* A static position-independent executable has only relocations of the kind base + addend. */
    lea __image_start(%rip), %rbx
    lea __relocations_start(%rip), %rcx
    lea __relocations_end(%rip), %rdx
1:  mov 16(%rcx), %rax
    add %rbx, %rax
    mov (%rcx), %r8
    mov %rax, (%rbx, %r8)
    add $24, %rcx
    cmp %rdx, %rcx
    jb 1b
    xor %ebp, %ebp
    call {bsp_entry}

/* boot_again(magic, information, home): enters the copy of the image at `home`. */
.global boot_again
boot_again:
    lea boot_entry(%rip), %rbp
    lea __image_start(%rip), %rax
    sub %rax, %rbp
    add %rdx, %rbp
    lea .Lleave_long_mode(%rip), %rax
    push $CODE_32
    push %rax
    lretq
.popsection

.pushsection .rodata.boot, "a"
.balign 8
/* Marked as accessed already, so that the CPU never writes here. */
.Lgdt:
    .quad 0, 0x00af9b000000ffff, 0x00cf9b000000ffff, 0x00cf93000000ffff
.set GDT_LIMIT, . - .Lgdt - 1
.Lunsuitable_message:
    .ascii "\r\n[bulkhead] error: this CPU has no 64-bit mode, or no NX bit: "
    .ascii "turn on \"Execute Disable\" or \"NX Mode\" in the firmware's setup\r\n"
    .asciz "[bulkhead] end of run, status 1\r\n"
.popsection

.pushsection .bss.boot, "aw", @nobits
.balign 0x1000
/* One table of each of the two top levels, and four of large pages. */
.Learly_tables:
    .skip 6 * 0x1000
.popsection
