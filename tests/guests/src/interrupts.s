// One entry for each vector, sixteen bytes apart, that builds a `Frame`.

.pushsection .text
.balign 16
.global interrupt_entries
interrupt_entries:
.set vector, 0
.rept 256
    .balign 16
    .if vector >= 32 || ({with_error_code} >> (vector & 31) & 1) == 0
        push $0
    .endif
    push $vector
    jmp 1f
    .set vector, vector + 1
.endr

1:
.irp register, r15, r14, r13, r12, r11, r10, r9, r8, rdi, rsi, rbp, rbx, rdx, rcx, rax
    push %\register
.endr
    cld
    mov %rsp, %rdi
    call {dispatch}
.irp register, rax, rcx, rdx, rbx, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15
    pop %\register
.endr
    add $16, %rsp
    iretq
.popsection
