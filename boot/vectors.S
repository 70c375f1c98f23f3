/*
 * The entry of each interrupt vector, 16 bytes apart. All build the `Frame` of
 * src/traps/mod.rs.
 */
.pushsection .text.vectors, "ax"
.balign 16
.global vector_entries
vector_entries:
.set vector, 0
.rept 256
    .balign 16
    push $vector
    jmp .Lcommon
    .set vector, vector + 1
.endr

.Lcommon:
    /*
     * The vector does not tell whether there is an error code, for a guest that had this CPU's
     * APIC may have left an interrupt pending with an exception's number. The stack does tell:
     * the CPU aligned it before pushing.
     */
    test $8, %spl
    jnz 1f
    push (%rsp)
1:  .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
        push %\register
    .endr
    cld
    lea 9 * 8(%rsp), %rdi
    call {handle}
    .irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop %\register
    .endr
    add $16, %rsp
    iretq
.popsection
