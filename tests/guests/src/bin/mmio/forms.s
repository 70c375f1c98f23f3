// One routine for each instruction form, in 16, 32 and 64-bit code. The layout is that of `Form`.

// `size` is that of the operand, or 0 if it must be aligned. `flags` are those that are defined.
.macro form size, flags, first, second="", third=""
0:  \first
    \second
    \third
    ret
    .org 0b + 30
    .byte \size, 0
    .long \flags
    .ascii "\first; \second; \third"
    .org 0b + 128
.endm

.set ALL, 0xcd5
.set NO_ADJUST, 0xcc5
.set NO_OVERFLOW, 0x4c5
.set CARRY_OVERFLOW, 0xc01
.set CARRY_ZERO, 0x441

// `at` is the operand. `from` and `to` are the string registers, which also point at it.
.macro forms at, from, to
    form 1, ALL, "movb \at, %ah"
    form 1, ALL, "movb %ch, \at"
    form 1, ALL, "movb $0x5a, \at"
    form 2, ALL, "movw \at, %cx"
    form 2, ALL, "movw %ax, \at"
    form 4, ALL, "movl \at, %edx"
    form 4, ALL, "movl %ecx, \at"
    form 4, ALL, "movl $0x12345678, \at"
    form 4, ALL, "movnti %eax, \at"
    form 1, ALL, "movzbl \at, %eax"
    form 2, ALL, "movzwl \at, %eax"
    form 1, ALL, "movsbw \at, %cx"
    form 2, ALL, "movswl \at, %ecx"
    form 4, ALL, "cmovcl \at, %eax"
    form 1, ALL, "setnz \at"
    form 2, ALL, "pushw \at", "popw %ax"
    form 2, ALL, "pushw %cx", "popw \at"
    .irp operation, addl, adcl, subl, sbbl, cmpl
    form 4, ALL, "\operation %eax, \at"
    form 4, ALL, "\operation \at, %ecx"
    form 4, ALL, "\operation $-2, \at"
    .endr
    .irp operation, andl, orl, xorl, testl
    form 4, NO_ADJUST, "\operation %ecx, \at"
    .endr
    form 2, ALL, "sbbw \at, %cx"
    form 1, ALL, "cmpb $0x81, \at"
    form 1, NO_ADJUST, "testb $0x0f, \at"
    .irp operation, incl, decl, negl, notl
    form 4, ALL, "\operation \at"
    .endr
    form 4, NO_OVERFLOW, "shll $3, \at"
    form 4, CARRY_OVERFLOW, "imull \at, %ecx"
    form 4, ALL, "xchgl %eax, \at"
    form 4, ALL, "xaddl %ecx, \at"
    form 4, ALL, "cmpxchgl %ecx, \at"
    form 4, ALL, "movl \at, %eax", "cmpxchgl %ecx, \at"
    form 8, CARRY_ZERO, "cmpxchg8b \at"
    form 0, NO_ADJUST, "lock orl $0x40, \at"
    .irp operation, btl, btsl, btrl, btcl
    form 4, CARRY_ZERO, "\operation $2, \at"
    form 4, CARRY_ZERO, "andl $7, %eax", "\operation %eax, \at"
    .endr
    form 4, ALL, "stosl %eax, %es:(\to)"
    form 2, ALL, "lodsw (\from), %ax"
    form 1, ALL, "scasb %es:(\to), %al"
    form 4, ALL, "cmpsl %es:(\to), (\from)"
    form 4, ALL, "movsl (\from), %es:(\to)"
    form 8, ALL, "movl $7, %ecx", "rep stosb %al, %es:(\to)"
    form 8, ALL, "movl $4, %ecx", "repe cmpsw %es:(\to), (\from)"
    form 4, ALL, "movd \at, %xmm1", "movd %xmm1, %eax"
    form 4, ALL, "movd %ecx, %xmm2", "movss %xmm2, \at"
    form 8, ALL, "movq \at, %xmm3", "psrlq $24, %xmm3", "movd %xmm3, %edx"
    form 16, ALL, "movdqu \at, %xmm7", "psrldq $12, %xmm7", "movd %xmm7, %eax"
    form 16, ALL, "movd %eax, %xmm0", "movups %xmm0, \at"
    form 0, ALL, "movaps \at, %xmm4", "movd %xmm4, %ecx"
.endm

.pushsection .rodata
.balign 4
.global forms_16, forms_32, forms_64, forms_end
.code16
forms_16:
    forms %fs:(%bp), %esi, %edi
.code32
forms_32:
    forms (%ebx), %esi, %edi
.code64
forms_64:
    forms (%rbx), %rsi, %rdi
    form 8, ALL, "movq (%rbx), %rax"
    form 8, ALL, "movq $-2, (%rbx, %rbp, 8)"
    form 4, ALL, "movq %rbx, %r9", "movl (%r9), %r11d", "movq %r11, %rdx"
    form 1, ALL, "movb %bpl, %fs:0"
    form 4, ALL, "movslq (%rbx), %rcx"
    form 8, ALL, "subq %rax, (%rbx)"
    form 16, ALL, "movl $2, %ecx", "rep movsq"
    form 0, CARRY_ZERO, "cmpxchg16b (%rbx)"
    form 8, ALL, "movq (%rbx), %xmm15", "movq %xmm15, %rax"
forms_end:
.popsection
