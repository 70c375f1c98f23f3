//! The CPU's own rules, where the hypervisor is the one that keeps them.

#![no_std]
#![no_main]

use core::{
    arch::asm,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use bulkhead_guests::{
    apic, check,
    check::Beneath,
    check_eq,
    cpu::{
        self, cpuid, rdmsr, rdtsc, read_cr0, read_cr4, read_cr8, write_cr0, write_cr4, write_cr8,
        wrmsr,
    },
    fault::{Fault, catch, in_ring3},
    guest, interrupts, run, time,
};

const GP: Result<(), Fault> = Err(Fault::GENERAL_PROTECTION);
const UNCLAIMED: u64 = 0xd010_0000;
const VECTOR: u8 = 0x50;

const TSC: u32 = 0x10;
const TSC_ADJUST: u32 = 0x3b;
const PAT: u32 = 0x277;
const EFER: u32 = 0xc000_0080;
const OSXSAVE: u64 = 1 << 18;

/// Checks that flipping each of `bits` faults, and changes nothing.
#[track_caller]
fn check_refused(read: impl Fn() -> u64, write: impl Fn(u64), bits: &[u32]) {
    let before = read();
    for bit in bits {
        let outcome = catch(|| write(before ^ 1 << bit));
        check!(outcome == GP && read() == before, "bit {bit} gave {outcome:?}");
    }
}

#[track_caller]
fn check_msr_refuses(msr: u32, bits: &[u32]) {
    check_refused(|| rdmsr(msr), |value| wrmsr(msr, value), bits);
}

fn control_registers_refuse_what_the_manuals_forbid() {
    // PE under PG, NW without CD, and PG in 64-bit code.
    check_refused(read_cr0, write_cr0, &[0, 29, 31]);
    // PAE in long mode, LA57, VMXE, SMXE, and reserved bits.
    check_refused(read_cr4, write_cr4, &[5, 12, 13, 14, 15, 26, 31, 32, 63]);
    // These take no exit, and QEMU's CPU does not refuse them as a real one does.
    if !Beneath::Qemu.skips("reserved bits of CR0 and CR3") {
        check_refused(read_cr0, write_cr0, &[32, 63]);
        // Bits 61 and 62 are left out: a CPU with LAM accepts them, whatever its guest's CPUID says.
        check_refused(cpu::read_cr3, cpu::write_cr3, &[52, 60, 63]);
    }
    check_refused(read_cr8, write_cr8, &[4, 63]);
    check_eq!(in_ring3(|| write_cr0(0)), GP);
    check_eq!(in_ring3(|| _ = read_cr4()), GP);
}

fn cr0_and_cr4_hide_the_bits_that_the_hardware_forces_on() {
    // MCE.
    for value in [read_cr4() | 1 << 6, read_cr4() & !(1 << 6)] {
        write_cr4(value);
        check_eq!(read_cr4(), value);
    }
    let before = read_cr0();
    // MP, TS, NE, WP, AM and CD.
    for bit in [1, 3, 5, 16, 18, 30] {
        write_cr0(before ^ 1 << bit);
        check_eq!(read_cr0(), before ^ 1 << bit);
    }
    // ET is fixed, and the reserved bits of the lower half are ignored.
    write_cr0(before ^ (1 << 4 | 1 << 20));
    check_eq!(read_cr0(), before);
    let status: u64;
    // SAFETY: TS is set and cleared again, with no FPU instruction between.
    unsafe { asm!("lmsw {0:x}", "smsw {0}", "clts", inout(reg) before | 1 << 3 => status) };
    check_eq!((status, read_cr0()), (before | 1 << 3, before));
}

fn cr0_works_as_usual_while_the_caches_are_off() {
    let before = read_cr0();
    // CD and NW.
    let uncached = before | 0b11 << 29;
    write_cr0(uncached);
    let status: u64;
    // SAFETY: TS is set and cleared again, with no FPU instruction between.
    unsafe { asm!("lmsw {0:x}", "smsw {0}", "clts", inout(reg) before | 1 << 3 => status) };
    check_eq!((status, read_cr0()), (uncached | 1 << 3, uncached));
    write_cr0(before);
    check_eq!(read_cr0(), before);
}

fn cr8_is_the_task_priority() {
    write_cr8(9);
    check_eq!(apic::read(apic::TPR), 0x90);
    apic::write(apic::TPR, 0x3f);
    check_eq!(read_cr8(), 3);
    write_cr8(0);
}

fn efer_pat_and_address_msrs_refuse_bad_values() {
    // Reserved bits, LME under paging, and SVME.
    check_msr_refuses(EFER, &[1, 8, 9, 12, 16, 63]);
    let efer = rdmsr(EFER);
    wrmsr(EFER, efer & !(1 << 10));
    check_eq!(rdmsr(EFER), efer);
    check_eq!(rdmsr(PAT), 0x0007_0406_0007_0406);
    check_msr_refuses(PAT, &[2, 3, 25, 63]);
    wrmsr(PAT, 0x0105_0406_0007_0106);
    check_eq!(rdmsr(PAT), 0x0105_0406_0007_0106);
    // LSTAR, CSTAR, and SYSENTER's stack and entry point.
    for msr in [0xc000_0082, 0xc000_0083, 0x175, 0x176] {
        check_msr_refuses(msr, &[47, 63]);
    }
    check_eq!(catch(|| _ = rdmsr(0x1234_5678)), GP);
    check_eq!(in_ring3(|| _ = rdmsr(EFER)), GP);
}

/// Software uses them without asking CPUID.
fn amd_has_its_first_four_performance_counters() {
    let amd = matches!(&cpuid(0, 0).ebx.to_le_bytes(), b"Auth" | b"Hygo");
    for msr in 0xc001_0000..0xc001_0008 {
        check_eq!(catch(|| wrmsr(msr, rdmsr(msr))), if amd { Ok(()) } else { GP });
    }
}

fn mtrrs_keep_good_values_and_refuse_bad_ones() {
    const CAPABILITIES: u32 = 0xfe;
    let ranges = rdmsr(CAPABILITIES) as u32 & 0xff;
    check_msr_refuses(CAPABILITIES, &[0]);
    for (msr, good, bad_bits) in [
        (0x2ff, 0xc06, [0, 8, 12]),
        (0x200, 0xd000_0001, [1, 8, 52]),
        (0x1ff + 2 * ranges, 0xf_f000_0800, [0, 10, 63]),
        (0x250, 0x0606_0606_0505_0100, [1, 35, 63]),
        (0x26f, 0x0404_0404_0404_0404, [3, 15, 60]),
    ] {
        wrmsr(msr, good);
        check_eq!(rdmsr(msr), good);
        check_msr_refuses(msr, &bad_bits);
    }
    check_eq!(catch(|| _ = rdmsr(0x200 + 2 * ranges)), GP);
}

fn xgetbv() -> u64 {
    let low: u32;
    // SAFETY: this only reads.
    unsafe { asm!("xgetbv", in("ecx") 0, out("eax") low, out("edx") _) };
    low.into()
}

fn xsetbv(register: u32, value: u64) {
    // SAFETY: the guest keeps nothing in vector registers.
    unsafe { asm!("xsetbv", in("ecx") register, in("eax") value as u32, in("edx") value >> 32) };
}

fn xsave_and_its_cpuid_bits_follow_cr4_and_xcr0() {
    let shown = || cpuid(1, 0).ecx & 1 << 27 != 0;
    check!(!shown());
    check_eq!(catch(|| xsetbv(0, 3)), Err(Fault::INVALID_OPCODE));
    if !cpu::has_xsave() {
        return check_refused(read_cr4, write_cr4, &[OSXSAVE.ilog2()]);
    }
    write_cr4(read_cr4() | OSXSAVE);
    check!(shown());
    check_eq!((xgetbv(), cpuid(0xd, 0).ebx), (1, 576));
    if !cpu::has_avx() {
        xsetbv(0, 3);
        // No x87, AVX, and supervisor or reserved components.
        check_refused(xgetbv, |value| xsetbv(0, value), &[0, 2, 8, 63]);
        return write_cr4(read_cr4() & !OSXSAVE);
    }
    xsetbv(0, 7);
    check_eq!((xgetbv(), cpuid(0xd, 0).ebx), (7, 832));
    // No x87, AVX without SSE, part of MPX or AVX-512, and supervisor or reserved components.
    check_refused(xgetbv, |value| xsetbv(0, value), &[0, 1, 3, 5, 8, 63]);
    check_eq!((catch(|| xsetbv(1, 3)), in_ring3(|| xsetbv(0, 3))), (GP, GP));

    #[repr(C, align(64))]
    struct Area([u8; 832]);
    let mut area = Area([0; _]);
    // SAFETY: as for `xsetbv`; the area has room for the three components. CPUID makes an exit.
    unsafe {
        asm!(
            "vcmptrueps ymm3, ymm3, ymm3", "mov r8, rbx", "cpuid", "mov rbx, r8",
            "mov eax, 7", "xor edx, edx", "xsave [rdi]",
            in("rdi") &raw mut area, inout("eax") 0 => _, out("ecx") _, out("edx") _, out("r8") _,
        );
    }
    check_eq!(&area.0[576 + 3 * 16..][..16], [0xff; 16]);
    write_cr4(read_cr4() & !OSXSAVE);
    check!(!shown());
}

fn the_tsc_and_its_adjustment_move_together() {
    const STEP: u64 = 1 << 50;
    let (start, adjustment) = (rdtsc(), rdmsr(TSC_ADJUST));
    let near = |value: u64, expected: u64| value.abs_diff(expected) < STEP / 2;
    wrmsr(TSC, start + STEP);
    check!(rdtsc() >= start + STEP && near(rdmsr(TSC), start + STEP));
    check!(near(rdmsr(TSC_ADJUST), adjustment + STEP));
    wrmsr(TSC_ADJUST, adjustment);
    check!(rdtsc() > start && near(rdtsc(), start));
}

fn a_deadline_follows_the_tsc_and_a_countdown_does_not() {
    const STEP: u64 = 1 << 50;
    let shift = |by: u64| wrmsr(TSC_ADJUST, rdmsr(TSC_ADJUST).wrapping_add(by));
    let first = interrupts::count(VECTOR);
    let fired = || interrupts::count(VECTOR) - first;
    cpu::enable_interrupts();
    apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(VECTOR));
    wrmsr(apic::TSC_DEADLINE_MSR, rdtsc() + STEP / 2);
    shift(STEP);
    check!(time::eventually(|| fired() == 1));

    // Moved back before its deadline, the TSC takes the interrupt away with it.
    let soon = Duration::from_millis(20);
    let deadline = rdtsc() + time::ticks(soon);
    wrmsr(apic::TSC_DEADLINE_MSR, deadline);
    shift(STEP.wrapping_neg());
    let (before, armed) = (fired(), rdmsr(apic::TSC_DEADLINE_MSR));
    time::delay(2 * soon);
    check_eq!((fired(), rdmsr(apic::TSC_DEADLINE_MSR)), (before, armed));

    apic::write(apic::LVT_TIMER, VECTOR.into());
    apic::write(apic::INITIAL_COUNT, u32::MAX);
    shift(STEP);
    check!(apic::read(apic::CURRENT_COUNT) != 0 && fired() == before);
    apic::write(apic::INITIAL_COUNT, 0);
    cpu::disable_interrupts();
}

/// Where the latest event was taken.
static TAKEN_AT: AtomicU64 = AtomicU64::new(0);

fn an_emulated_instruction_ends_the_interrupt_shadow() {
    interrupts::set_handler(VECTOR, |frame| {
        TAKEN_AT.store(frame.rip, SeqCst);
        apic::end_of_interrupt();
    });
    macro_rules! check_shadow {
        ($instruction:literal) => {
            apic::send_ipi(0, apic::TO_SELF | u32::from(VECTOR));
            let after: u64;
            // SAFETY: the port and the address are nobody's.
            unsafe {
                asm!(
                    "lea r8, [rip + 2f]", "sti", $instruction, "2:", "nop", "cli",
                    out("r8") after, in("rdi") UNCLAIMED, out("rax") _,
                );
            }
            check!(TAKEN_AT.load(SeqCst) == after, "after {}", $instruction);
        };
    }
    check_shadow!("mov eax, [rdi]");
    check_shadow!("xchg eax, [rdi]");
    check_shadow!("in al, 0x80");
}

fn a_step_over_mov_ss_comes_after_the_emulated_instruction() {
    interrupts::set_handler(1, |frame| {
        TAKEN_AT.store(frame.rip, SeqCst);
        frame.rflags &= !(1 << 8);
    });
    let after: u64;
    let before = interrupts::count(1);
    // SAFETY: SS keeps its value, and the handler clears the trap flag.
    unsafe {
        asm!(
            "lea r8, [rip + 2f]", "mov eax, ss", "pushfq", "bts qword ptr [rsp], 8", "popfq",
            "mov ss, eax", "in al, 0x80", "2:", "nop",
            out("r8") after, out("rax") _,
        );
    }
    check_eq!((TAKEN_AT.load(SeqCst), interrupts::count(1)), (after, before + 1));
}

fn a_fault_that_cannot_be_delivered_is_a_double_fault() {
    let mut pointer = 0u128;
    // SAFETY: this only stores ten bytes.
    unsafe { asm!("sidt [{}]", in(reg) &raw mut pointer) };
    let type_byte = (pointer >> 16) as u64 + 13 * 16 + 5;
    let gate = cpu::peek::<u8>(type_byte);
    cpu::poke(type_byte, gate & 0x7f);
    let from_cpu = catch(|| _ = cpu::peek::<u8>(1 << 62));
    let from_hypervisor = catch(|| write_cr4(u64::MAX));
    cpu::poke(type_byte, gate);
    let double_fault = Err(Fault { vector: 8, error_code: 0 });
    check_eq!(from_cpu, double_fault);
    // QEMU forgets an injected exception once it has begun to deliver it.
    if !Beneath::Qemu.skips("a double fault from an injected exception") {
        check_eq!(from_hypervisor, double_fault);
    }
}

guest!(main);

fn main() {
    apic::enable();
    run![
        control_registers_refuse_what_the_manuals_forbid,
        cr0_and_cr4_hide_the_bits_that_the_hardware_forces_on,
        cr0_works_as_usual_while_the_caches_are_off,
        amd_has_its_first_four_performance_counters,
        cr8_is_the_task_priority,
        efer_pat_and_address_msrs_refuse_bad_values,
        mtrrs_keep_good_values_and_refuse_bad_ones,
        xsave_and_its_cpuid_bits_follow_cr4_and_xcr0,
        the_tsc_and_its_adjustment_move_together,
        a_deadline_follows_the_tsc_and_a_countdown_does_not,
        an_emulated_instruction_ends_the_interrupt_shadow,
        a_step_over_mov_ss_comes_after_the_emulated_instruction,
        a_fault_that_cannot_be_delivered_is_a_double_fault,
    ];
}
