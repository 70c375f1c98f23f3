//! Checks what the two back ends each have to get right in their own way.
//!
//! With `seed=N` it instead fills every register that stays in the CPU between exits, and checks
//! them while it takes turns with a neighbour that has another seed.

#![no_std]
#![no_main]

use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_guests::cpu::{self, rdmsr, wrmsr};
use bulkhead_guests::fault::{Fault, catch};
use bulkhead_guests::interrupts::{self, Frame, NMI};
use bulkhead_guests::{apic, boot, check, check_eq, guest, ioapic, run, time};

const DEBUG: u8 = 1;
const VECTOR: u8 = 0x40;
const EFER: u32 = 0xc000_0080;
const EFER_SVME: u64 = 1 << 12;
const CR4_VMXE: u64 = 1 << 13;
const CR4_OSXSAVE: u64 = 1 << 18;
const DR6_CLEAR: u64 = 0xffff_0ff0;
/// STAR, LSTAR, FS base, GS base, kernel GS base, TSC_AUX, SYSENTER_ESP and SYSENTER_EIP.
const MSRS: [u32; 8] =
    [0xc000_0081, 0xc000_0082, 0xc000_0100, 0xc000_0101, 0xc000_0102, 0xc000_0103, 0x175, 0x176];

/// Where the last event interrupted the guest.
static INTERRUPTED_AT: AtomicU64 = AtomicU64::new(0);
/// The instructions of [`spin_through_shadows`] that follow STI and a load of SS.
static SHADOWED: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];
/// How many more events [`spin_through_shadows`] waits for.
static AWAITED: AtomicU64 = AtomicU64::new(0);

/// `asm!`, for instructions that change nothing but their operands and the state under test.
macro_rules! execute {
    ($($asm:tt)*) => {
        // SAFETY: as the description says.
        unsafe { asm!($($asm)*) }
    };
}

macro_rules! read {
    ($register:literal) => {{
        let value: u64;
        execute!(concat!("mov {}, ", $register), out(reg) value);
        value
    }};
}

guest!(main);

fn main() {
    apic::enable_x2apic();
    match boot::number("seed") {
        Some(seed) => no_register_is_shared_with_a_neighbour(seed),
        None => run![
            virtualization_is_hidden,
            an_exit_changes_no_general_register,
            an_nmi_waits_for_the_iret_of_the_last_and_no_longer,
            an_interrupt_waits_for_the_shadow_of_sti_and_no_longer,
            an_exit_for_the_host_leaves_the_shadow_as_it_was,
            an_nmi_that_finds_a_shadow_still_arrives,
            debug_exceptions_reach_the_guest,
            the_host_gets_its_interrupts_while_the_guest_masks_its_own,
        ],
    }
}

fn virtualization_is_hidden() {
    macro_rules! undefined {
        ($($code:literal),+) => {$(
            let ending = catch(|| execute!($code, in("rax") 0, in("rcx") 0, in("rdx") 0));
            check!(ending == Err(Fault::INVALID_OPCODE), "{} gave {ending:?}", $code);
        )+};
    }
    undefined!(
        "vmxon [rax]",
        "vmxoff",
        "vmptrld [rax]",
        "vmread rax, rax",
        "vmlaunch",
        "invept rax, [rax]",
        "vmfunc"
    );
    undefined!(
        "vmrun rax",
        "vmload rax",
        "vmsave rax",
        "clgi",
        "stgi",
        "skinit eax",
        "invlpga rax, ecx"
    );
    undefined!("monitor", "mwait", "getsec", "vmcall", "vmmcall");
    check_eq!(
        catch(|| execute!("rdpmc", in("ecx") 0, out("eax") _, out("edx") _)),
        Err(Fault::GENERAL_PROTECTION)
    );
    check_eq!(cpu::read_cr4() & CR4_VMXE, 0);
    check_eq!(rdmsr(EFER) & EFER_SVME, 0);
}

fn an_exit_changes_no_general_register() {
    let differences: u64;
    execute!(
        "push rbx", "push rbp",
        ".set ordinal, 1",
        ".irp register, rax, rcx, rdx, rbx, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
        "mov \\register, offset ordinal", "neg \\register", ".set ordinal, ordinal + 1",
        ".endr",
        "out 0x80, al",
        "inc rax", ".set ordinal, 2",
        ".irp register, rcx, rdx, rbx, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
        "add \\register, offset ordinal", "or rax, \\register", ".set ordinal, ordinal + 1",
        ".endr",
        "pop rbp", "pop rbx",
        out("rax") differences, out("r12") _, out("r13") _, out("r14") _, out("r15") _, clobber_abi("C"),
    );
    check_eq!(differences, 0);
}

fn an_nmi_waits_for_the_iret_of_the_last_and_no_longer() {
    static ENTRIES: AtomicU64 = AtomicU64::new(0);
    fn handler(frame: &mut Frame) {
        const TRAP_FLAG: u64 = 1 << 8;
        check_eq!(frame.rflags & TRAP_FLAG, 0);
        if ENTRIES.fetch_add(1, SeqCst) == 0 {
            INTERRUPTED_AT.store(frame.rip, SeqCst);
            // The CPU remembers only one of these.
            (0..2).for_each(|_| apic::send_ipi(apic::id(), apic::NMI));
            check_eq!(ENTRIES.load(SeqCst), 1);
        } else {
            check_eq!(frame.rip, INTERRUPTED_AT.load(SeqCst));
        }
    }
    interrupts::set_handler(NMI, handler);
    apic::send_ipi(apic::id(), apic::NMI);
    check!(time::eventually(|| ENTRIES.load(SeqCst) >= 2));
    time::delay(Duration::from_millis(1));
    check_eq!(ENTRIES.load(SeqCst), 2);
    check_eq!(read!("dr6"), DR6_CLEAR);
}

fn an_interrupt_waits_for_the_shadow_of_sti_and_no_longer() {
    interrupts::set_handler(VECTOR, |frame| {
        INTERRUPTED_AT.store(frame.rip, SeqCst);
        apic::end_of_interrupt();
    });
    macro_rules! comes_after {
        ($($code:literal),+) => {
            let expected: u64;
            apic::write(apic::SELF_IPI, VECTOR.into());
            execute!("lea {}, [rip + 2f]", $($code,)+ "2: nop", "cli", out(reg) expected);
            check!(INTERRUPTED_AT.swap(0, SeqCst) == expected, "not just after {:?}", [$($code),+]);
        };
    }
    comes_after!("sti", "nop");
    comes_after!("sti", "out 0x80, al");
    comes_after!("sti", "hlt");
    comes_after!("sti", "cli", "out 0x80, al", "sti", "nop");
}

/// Is in a shadow so much of the time that many of the host's interrupts come during one.
fn spin_through_shadows() {
    execute!(
        "lea rax, [rip + 3f]", "mov [{shadowed}], rax",
        "lea rax, [rip + 4f]", "mov [{shadowed} + 8], rax",
        "mov eax, ss",
        "2: sti", "3: nop",
        "mov ss, eax", "4: nop",
        "cli", "cmp qword ptr [{awaited}], 0", "jne 2b",
        shadowed = in(reg) &SHADOWED, awaited = in(reg) &AWAITED, out("rax") _,
    );
}

/// An interrupt that came between STI and HLT would leave the guest asleep for good.
fn an_exit_for_the_host_leaves_the_shadow_as_it_was() {
    static INTRUSIONS: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];
    fn arm() {
        // A period that varies meets every instruction of the loop where time is counted in them.
        let period = time::ticks(Duration::from_micros(300)) + AWAITED.load(SeqCst);
        wrmsr(apic::TSC_DEADLINE_MSR, cpu::rdtsc() + period);
    }
    interrupts::set_handler(VECTOR, |frame| {
        for (shadowed, intrusions) in SHADOWED.iter().zip(&INTRUSIONS) {
            intrusions.fetch_add((frame.rip == shadowed.load(SeqCst)).into(), SeqCst);
        }
        apic::end_of_interrupt();
        if AWAITED.fetch_sub(1, SeqCst) > 1 {
            arm();
        }
    });
    AWAITED.store(100, SeqCst);
    apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(VECTOR));
    arm();
    spin_through_shadows();
    check_eq!(INTRUSIONS.each_ref().map(|intrusions| intrusions.load(SeqCst)), [0, 0]);
}

fn an_nmi_that_finds_a_shadow_still_arrives() {
    const PIT_PIN: u8 = 2;
    const NMIS: u32 = 100;
    fn arm() {
        const COUNTER_0_ONCE_BY_LOW_BYTE: u8 = 0x10;
        cpu::outb(0x43, COUNTER_0_ONCE_BY_LOW_BYTE);
        cpu::outb(0x40, u8::MAX - AWAITED.load(SeqCst) as u8);
    }
    interrupts::set_handler(NMI, |_| {
        if AWAITED.fetch_sub(1, SeqCst) > 1 {
            arm();
        }
    });
    let before = interrupts::count(NMI);
    AWAITED.store(NMIS.into(), SeqCst);
    ioapic::route(PIT_PIN, 0, apic::NMI);
    arm();
    spin_through_shadows();
    ioapic::mask(PIT_PIN);
    check_eq!(interrupts::count(NMI) - before, NMIS);
}

fn debug_exceptions_reach_the_guest() {
    const WATCH_WRITES_AT_DR1: u64 = 1 << 2 | 1 << 20;
    const DR6_HIT_DR1: u64 = 1 << 1;
    static WATCHED: AtomicU64 = AtomicU64::new(0);
    interrupts::set_handler(DEBUG, |frame| INTERRUPTED_AT.store(frame.rip, SeqCst));
    let mut expected: u64;

    // Only VMX intercepts INT1, and QEMU does not know it.
    if cpu::cpuid(0, 0).ebx == u32::from_le_bytes(*b"Genu") {
        execute!("lea {}, [rip + 2f]", ".byte 0xf1 /* INT1 */", "2:", out(reg) expected);
        check_eq!(INTERRUPTED_AT.load(SeqCst), expected);
    }

    execute!(
        "lea {next}, [rip + 2f]",
        "mov dr1, {watched}", "mov dr7, {control}",
        "out 0x80, al",
        "mov byte ptr [{watched}], 1",
        "2: mov dr7, {off}",
        next = out(reg) expected, watched = in(reg) &WATCHED, control = in(reg) WATCH_WRITES_AT_DR1, off = in(reg) 0u64,
    );
    check_eq!(INTERRUPTED_AT.load(SeqCst), expected);
    check_eq!(read!("dr6"), DR6_CLEAR | DR6_HIT_DR1);
}

fn the_host_gets_its_interrupts_while_the_guest_masks_its_own() {
    const LATE: u8 = VECTOR + 1;
    apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(LATE));
    wrmsr(apic::TSC_DEADLINE_MSR, cpu::rdtsc() + time::ticks(Duration::from_millis(1)));
    // Where the CPU provides the APIC, this loop makes no exit of its own.
    check!(time::eventually(|| apic::has_vector(apic::IRR, LATE)));

    // Nor does an interrupt for the host let the waiting one in.
    wrmsr(apic::TSC_DEADLINE_MSR, cpu::rdtsc() + time::ticks(Duration::from_millis(1)));
    let until = cpu::rdtsc() + time::ticks(Duration::from_millis(3));
    while cpu::rdtsc() < until {
        cpu::disable_interrupts();
    }
    check_eq!(interrupts::count(LATE), 0);
    cpu::enable_interrupts();
    check_eq!(interrupts::count(LATE), 1);
}

const X87: u64 = 0b001;
const SSE: u64 = 0b010;
const AVX: u64 = 0b100;

/// Those of the three components that XCR0 can enable on this CPU.
fn components() -> u64 {
    match (cpu::has_xsave(), cpu::has_avx()) {
        (false, _) => X87,
        (true, false) => X87 | SSE,
        (true, true) => X87 | SSE | AVX,
    }
}

fn set_xcr0(value: u64) {
    if cpu::has_xsave() {
        cpu::write_cr4(cpu::read_cr4() | CR4_OSXSAVE);
        execute!("xsetbv", in("ecx") 0, in("rax") value, in("rdx") 0);
    }
}

fn xcr0() -> u64 {
    if !cpu::has_xsave() {
        return X87;
    }
    let low;
    execute!("xgetbv", in("ecx") 0, out("rax") low, out("rdx") _);
    low
}

/// A few registers of each kind, and the memory behind one address.
fn resident_state() -> ([u64; 8], [u64; 8], [u64; 4]) {
    let (mut ymm, xcr0) = ([0; 4], xcr0());
    if cpu::has_avx() {
        execute!("vmovdqu [{}], ymm15", in(reg) &raw mut ymm);
    } else {
        execute!("movdqu [{0}], xmm14", "movdqu [{0} + 16], xmm15", in(reg) &raw mut ymm);
    }
    let memory = INTERRUPTED_AT.load(SeqCst);
    let registers = [
        read!("dr0"),
        read!("dr1"),
        read!("dr2"),
        read!("dr3"),
        read!("dr6"),
        read!("cr2"),
        xcr0,
        memory,
    ];
    (registers, MSRS.map(rdmsr), ymm)
}

fn no_register_is_shared_with_a_neighbour(seed: u64) {
    let all = components();
    set_xcr0(all);
    check_eq!(resident_state(), ([0, 0, 0, 0, DR6_CLEAR, 0, all, 0], [0; 8], [0; 4]));

    execute!("mov dr0, {0}", "mov dr1, {0}", "mov dr2, {0}", "mov dr3, {0}", "mov cr2, {0}", in(reg) seed);
    execute!("mov dr6, {}", in(reg) DR6_CLEAR | seed);
    if cpu::has_avx() {
        execute!("vmovdqu ymm15, [{}]", in(reg) &[seed; 4]);
    } else {
        execute!("movdqu xmm14, [{0}]", "movdqu xmm15, [{0}]", in(reg) &[seed; 2]);
    }
    MSRS.into_iter().for_each(|msr| wrmsr(msr, seed));
    INTERRUPTED_AT.store(seed, SeqCst);
    let own = ([seed, seed, seed, seed, DR6_CLEAR | seed, seed, all, seed], [seed; 8], [seed; 4]);

    apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(VECTOR));
    for round in 0..20 {
        // State that a guest has turned off must be kept too.
        let asleep = if round % 2 == seed % 2 { X87 } else { all };
        set_xcr0(asleep);
        wrmsr(apic::TSC_DEADLINE_MSR, cpu::rdtsc() + time::ticks(Duration::from_millis(2)));
        cpu::wait_for_interrupt();
        check_eq!(xcr0(), asleep);
        set_xcr0(all);
        check_eq!(resident_state(), own);
    }
}
