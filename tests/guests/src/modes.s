// The way from 64-bit code to a routine in any other mode, and back. It runs from a copy at {home}.

.macro each_register do
    \do ax, 0
    \do cx, 1
    \do dx, 2
    \do bx, 3
    \do bp, 4
    \do si, 5
    \do di, 6
.endm
.macro load64 name, index
    mov {registers} + 8 * \index, %r\name
.endm
.macro save64 name, index
    mov %r\name, {registers} + 8 * \index
.endm
.macro load32 name, index
    mov {registers} + 8 * \index, %e\name
.endm
.macro save32 name, index
    mov %e\name, {registers} + 8 * \index
.endm
.macro call_routine width, suffix
    each_register load\width
    push\suffix {flags}
    popf\suffix
    call *{routine}
    pushf\suffix
    pop\suffix {flags}
    each_register save\width
.endm

.set CR0_PE, 1 << 0
.set EFER, 0xc0000080
.set EFER_LME_BIT, 8

.pushsection .rodata
.global modes_start, modes_end, modes_long, modes_32, modes_16, modes_real, modes_legacy
modes_start:
.code64
    push %rbx
    push %rbp
    pushf
    mov %ss, %r10d
    mov %rsp, {outer_stack}
    mov %r10, {outer_data}
    mov ${stack}, %esp
    sub $32, %rsp
    sgdt (%rsp)
    sidt 16(%rsp)
    lgdt {gdt_pointer}
    mov ${data}, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov ${operand}, %eax
    mov %eax, %fs
    lcall *{outer_entry}
    mov %esp, %esp
    lgdt (%rsp)
    lidt 16(%rsp)
    mov {outer_data}, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss
    mov {outer_stack}, %rsp
    popf
    pop %rbp
    pop %rbx
    ret

modes_long:
    call_routine 64, q
    lret

.code32
// Leaves long mode for the paging mode of the setup, around a call to its inner entry.
modes_legacy:
    .irp n, 0, 4, 3
    mov %cr\n, %eax
    push %eax
    .endr
    mov $CR0_PE, %eax
    mov %eax, %cr0
    mov $EFER, %ecx
    rdmsr
    btr $EFER_LME_BIT, %eax
    wrmsr
    lidt {idt_pointer}
    mov {cr4}, %eax
    mov %eax, %cr4
    mov {cr3}, %eax
    mov %eax, %cr3
    mov {cr0}, %eax
    mov %eax, %cr0
    lcall *{inner_entry}
    mov $CR0_PE, %eax
    mov %eax, %cr0
    mov $EFER, %ecx
    rdmsr
    // On purpose before CR4.PAE, which is the rarer of the two orders.
    bts $EFER_LME_BIT, %eax
    wrmsr
    .irp n, 3, 4, 0
    pop %eax
    mov %eax, %cr\n
    .endr
    lret

modes_32:
    call_routine 32, l
    lret

.code16
modes_16:
    call_routine 32, l
    lretl

// The data segments are not reloaded, and so keep their bases and limits.
modes_real:
    mov %cr0, %eax
    and $~CR0_PE, %eax
    mov %eax, %cr0
    ljmp $0, ${home} + 1f - modes_start
1:  call_routine 32, l
    mov %cr0, %eax
    or $CR0_PE, %eax
    mov %eax, %cr0
    ljmp ${code16}, ${home} + 1f - modes_start
1:  lretl
modes_end:
.code64
.popsection
