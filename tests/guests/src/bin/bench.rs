//! Times exits with the TSC, which counts instructions in Bochs and under QEMU's `-icount`.
//!
//! It runs under any hypervisor, and prints `cost NAME TICKS` for each operation: the mean of 1,000,
//! with the few instructions of its own loop. `role=service` times hypercalls instead, and
//! `role=idle` only sleeps.

#![no_std]
#![no_main]

use core::arch::{asm, naked_asm};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bulkhead_abi::{
    ApiVersion, Id, MemoryRegion, RegionAttributes, RegionBatch, RegionOperation, VmCreation,
};
use bulkhead_guests::cpu::{
    enable_interrupts, hypercall, outb, poke, rdtsc, wait_for_interrupt, wrmsr,
};
use bulkhead_guests::{apic, boot, check_eq, guest, interrupts, ioapic, power, println, time};
use zerocopy::FromZeros;

const ROUNDS: u64 = 1000;
/// The quickest counts. A tick of the host may land in another.
const BATCHES: u64 = 3;
const UART_SCRATCH: u16 = 0x3ff;
const RTC_INDEX: u16 = 0x70;
const RTC_DATA: u16 = 0x71;
const RTC_SECONDS: u8 = 0;
const IOAPIC_VERSION: u32 = 1;
const PIC_MASKS: [u16; 2] = [0x21, 0xa1];
const VECTOR: u8 = 0x40;
const TIMER_VECTOR: u8 = 0x41;
const PAGE: u64 = 4096;

static HANDLED: AtomicU64 = AtomicU64::new(0);

guest!(main);

fn main() {
    PIC_MASKS.into_iter().for_each(|port| outb(port, u8::MAX));
    apic::enable_x2apic();
    apic::write(apic::LVT_TIMER, apic::TIMER_DEADLINE | u32::from(TIMER_VECTOR));
    // The hypervisor's boot report takes a while to leave its UART.
    wrmsr(apic::TSC_DEADLINE_MSR, rdtsc() + time::ticks(Duration::from_millis(300)));
    while interrupts::count(TIMER_VECTOR) == 0 {
        wait_for_interrupt();
    }
    enable_interrupts();
    match boot::argument("role") {
        Some("idle") => power::hang(),
        Some("service") => time_hypercalls(),
        _ => time_exits(),
    }
}

/// Prints what some instructions cost. Then runs them once between two `xchg bx, bx`, at which
/// Bochs' debugger can start and stop a trace.
macro_rules! measure {
    ($name:literal, [$($code:literal),+], $($operands:tt)*) => {{
        let_the_console_drain();
        let ticks = (0..BATCHES).fold(u64::MAX, |least, _| least.min({
            let start = rdtsc();
            // SAFETY: the operands name every register that changes but RBX, which they cannot.
            unsafe { asm!("push rbx", "2:", $($code,)+ "dec r15", "jnz 2b", "pop rbx", inout("r15") ROUNDS => _, $($operands)*) };
            rdtsc() - start
        }));
        // SAFETY: as above.
        unsafe { asm!("push rbx", "xchg bx, bx", $($code,)+ "xchg bx, bx", "pop rbx", $($operands)*) };
        println!("cost {} {}", $name, (ticks + ROUNDS / 2) / ROUNDS);
    }};
}

/// Sending the last line is no part of the next operation.
fn let_the_console_drain() {
    time::delay(Duration::from_millis(5));
}

fn time_exits() {
    measure!("cpuid", ["xor eax, eax", "cpuid"], out("rax") _, out("rcx") _, out("rdx") _);
    measure!("uart", ["in al, dx"], in("dx") UART_SCRATCH, out("al") _);
    outb(RTC_INDEX, RTC_SECONDS);
    measure!("rtc", ["in al, dx"], in("dx") RTC_DATA, out("al") _);

    let far = rdtsc() + time::ticks(Duration::from_secs(3600));
    // Each deadline differs from the last, as a real guest's do.
    measure!("deadline", ["inc eax", "wrmsr"],
        in("ecx") apic::TSC_DEADLINE_MSR, inout("eax") 0 => _, in("edx") (far >> 32) as u32);

    // So near that nothing else is due first, and the physical timer must move each time.
    measure!("near-deadline", ["rdtsc", "add eax, 12000", "adc edx, 0", "wrmsr"],
        in("ecx") apic::TSC_DEADLINE_MSR, out("eax") _, out("edx") _);

    poke(ioapic::SELECT, IOAPIC_VERSION);
    measure!("ioapic", ["mov eax, [rdx]"], in("rdx") ioapic::DATA, out("eax") _);

    interrupts::set_gate(VECTOR, count_interrupt as *const () as u64);
    measure!("self-ipi", ["wrmsr"], in("ecx") apic::msr(apic::SELF_IPI), in("eax") u32::from(VECTOR), in("edx") 0);
    check_eq!(HANDLED.load(SeqCst), BATCHES * ROUNDS + 1);
}

#[unsafe(naked)]
extern "C" fn count_interrupt() {
    naked_asm!(
        "push rax", "push rcx", "push rdx",
        "inc qword ptr [rip + {handled}]",
        "mov ecx, {eoi}", "xor eax, eax", "xor edx, edx", "wrmsr",
        "pop rdx", "pop rcx", "pop rax",
        "iretq",
        handled = sym HANDLED,
        eoi = const apic::msr(apic::EOI),
    )
}

fn time_hypercalls() {
    // Aligned, or the figure would depend on where the stack happens to be.
    let mut version = [0_u64; size_of::<ApiVersion>() / 8];
    let (id, answer) = (Id::GetApiVersion as u64, &raw mut version);
    check_eq!(hypercall(id, answer as u64, 0), 0);
    measure!("hypercall", ["vmcall"], in("r8") id, in("rdi") answer, out("rax") _);

    for regions in [100, 1000] {
        println!("cost map-{regions} {}", time_mapping(regions));
    }
}

/// Lends a new VM this many pages, with gaps so that no two can merge.
fn time_mapping(count: u64) -> u64 {
    let io_page = boot::first_free_page();
    let (list, lent) = (io_page + PAGE, io_page + 16 * PAGE);
    let mut vm = VmCreation::new_zeroed();
    (vm.identity, vm.io_request_page) = (VmCreation::STANDARD_UUIDS[0], io_page);
    check_eq!(hypercall(Id::CreateVm as u64, &raw mut vm as u64, 0), 0);

    for index in 0..count {
        let region = MemoryRegion {
            operation: RegionOperation::Add as u32,
            attributes: (RegionAttributes::ALL_RIGHTS | RegionAttributes::WRITE_BACK).bits(),
            target_gpa: 2 * index * PAGE,
            service_gpa: lent + index * PAGE,
            length: PAGE,
        };
        poke(list + index * size_of::<MemoryRegion>() as u64, region);
    }
    let batch = RegionBatch {
        vm_id: vm.vm_id,
        count: count as u32,
        regions: list,
        ..RegionBatch::new_zeroed()
    };

    let_the_console_drain();
    let start = rdtsc();
    let result = hypercall(Id::SetMemoryRegions as u64, &raw const batch as u64, 0);
    let ticks = rdtsc() - start;
    check_eq!(result, 0);
    check_eq!(hypercall(Id::DestroyVm as u64, vm.vm_id.into(), 0), 0);
    ticks
}
