//! Does its worst to the CPU that it shares and to the log, and never ends.

#![no_std]
#![no_main]

use bulkhead_guests::cpu::{hypercall, inl, outb, peek, rdmsr, wrmsr};
use bulkhead_guests::fault::catch;
use bulkhead_guests::{apic, cmos, guest, ioapic, println};

guest!(main);

const UNCLAIMED: u64 = 0x9000_0000;

fn main() {
    for n in 0..500 {
        _ = catch(|| rdmsr(0x1000 + n));
        _ = catch(|| wrmsr(0x1000 + n, 0));
        _ = catch(|| hypercall(n.into(), 0, 0));
        inl(0x3000 + n as u16);
        peek::<u32>(UNCLAIMED + 4096 * u64::from(n));
    }

    // Every timer at its shortest period.
    apic::enable();
    ioapic::route(2, 0x40, 0);
    for (port, value) in [(0x43, 0x34), (0x40, 2), (0x40, 0)] {
        outb(port, value);
    }
    cmos::write(cmos::A, 0x23);
    cmos::write(cmos::B, cmos::PERIODIC);
    apic::write(apic::DIVIDE, apic::DIVIDE_BY_1);
    apic::write(apic::LVT_TIMER, apic::TIMER_PERIODIC | 0x41);
    apic::write(apic::INITIAL_COUNT, 1);

    println!("raging");
    loop {
        // SAFETY: it writes a gibibyte where there is nothing, as one instruction.
        unsafe {
            core::arch::asm!("rep stosb", inout("rdi") UNCLAIMED => _, inout("rcx") 1u64 << 30 => _)
        };
    }
}
