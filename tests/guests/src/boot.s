// From a Multiboot loader, or from a start-up IPI, into long mode.

.set MAGIC, 0x1badb002
// Aligned modules, a memory map, and the address fields, without which QEMU refuses a 64-bit ELF.
.set FLAGS, 1 << 0 | 1 << 1 | 1 << 16
.set PRESENT_WRITABLE_USER, 0x7
.set LARGE_PAGE, 0x80
.set GIBIBYTES, 8
.set CR0_PE, 1 << 0
.set CR0_PG_NE_ET_MP_PE, 0x80000033
.set CR4_OSXMMEXCPT_OSFXSR_PAE, 0x620
.set EFER, 0xc0000080
.set EFER_LME, 1 << 8

.pushsection .multiboot, "ax"
.balign 4
header:
    .long MAGIC, FLAGS, -(MAGIC + FLAGS)
    .long header, image_start, data_end, image_end, start32

.code32
.global start32
start32:
    movl $(directory_pointers + PRESENT_WRITABLE_USER), page_map
    xor %ecx, %ecx
1:  imul $4096, %ecx, %eax
    add $(directories + PRESENT_WRITABLE_USER), %eax
    mov %eax, directory_pointers(, %ecx, 8)
    inc %ecx
    cmp $GIBIBYTES, %ecx
    jne 1b
    xor %ecx, %ecx
1:  mov $(1 << 21), %eax
    mul %ecx
    or $(PRESENT_WRITABLE_USER | LARGE_PAGE), %eax
    mov %eax, directories(, %ecx, 8)
    mov %edx, directories + 4(, %ecx, 8)
    inc %ecx
    cmp $(GIBIBYTES * 512), %ecx
    jne 1b
    lgdt gdt_pointer
    ljmp ${code32}, $protected_mode

protected_mode:
    mov ${data}, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov $CR4_OSXMMEXCPT_OSFXSR_PAE, %eax
    mov %eax, %cr4
    mov $page_map, %eax
    mov %eax, %cr3
    mov $EFER, %ecx
    rdmsr
    or $EFER_LME, %eax
    wrmsr
    mov $CR0_PG_NE_ET_MP_PE, %eax
    mov %eax, %cr0
    ljmp ${code64}, $long_mode

.code64
long_mode:
    mov {next_slot}(%rip), %rsp
    inc %rsp
    imul ${stacks_size}, %rsp
    add ${stacks}, %rsp
    mov %ebx, %edi
    xor %ebp, %ebp
    call {enter}

// Copied to the start of a page below 1 MiB.
.code16
.global trampoline, trampoline_end
trampoline:
    lgdtl %cs:(gdt_pointer - trampoline)
    mov %cr0, %eax
    or $CR0_PE, %eax
    mov %eax, %cr0
    ljmpl ${code32}, $protected_mode
gdt_pointer:
    .word {gdt_size} - 1
    .long {gdt}
trampoline_end:
.code64
.popsection

.pushsection .bss
.balign 4096
page_map: .skip 4096
directory_pointers: .skip 4096
directories: .skip GIBIBYTES * 4096
.popsection
