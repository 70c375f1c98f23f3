//! The paravirtual clock (pvclock) that Linux knows as kvmclock
//! (`Documentation/virt/kvm/x86/msr.rst`).
//!
//! Distributions build their kernels without the ACRN guest code, and on AMD CPUs Linux ignores
//! the frequencies in CPUID. Without this clock such a guest must measure its TSC against the
//! PIT, which fails whenever an exit is slow, and it also refuses to use x2APIC.

use bulkhead_types::{GuestPhys, msr::KVM_WALL_CLOCK};
use zerocopy::{Immutable, IntoBytes};

use crate::{guest_tlb::GuestTlb, vm::Vm};

/// Guests look for a signature every 0x100 leaves, so this one can follow ACRN's.
const FIRST_LEAF: u32 = 0x4000_0100;
const NO_IO_DELAY: u32 = 1 << 1;
const CLOCK: u32 = 1 << 3;
const CLOCK_IS_STABLE: u32 = 1 << 24;

pub const LEAVES: [(u32, [u32; 4]); 2] = [
    (FIRST_LEAF, [FIRST_LEAF + 1, word(b"KVMK"), word(b"VMKV"), word(b"M\0\0\0")]),
    (FIRST_LEAF + 1, [NO_IO_DELAY | CLOCK | CLOCK_IS_STABLE, 0, 0, 0]),
];

const ENABLED: u64 = 1 << 0;
const TSC_IS_STABLE: u8 = 1 << 0;
/// An even version means that no update is under way, and none ever is while this vCPU looks.
const SETTLED: u32 = 2;
const NANOSECONDS: u64 = 1_000_000_000;

const fn word(text: &[u8; 4]) -> u32 {
    u32::from_le_bytes(*text)
}

/// Time is `nanoseconds + (((tsc - self.tsc) << shift) * multiplier >> 32)`.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct SystemTime {
    version: u32,
    padding0: u32,
    tsc: u64,
    nanoseconds: u64,
    multiplier: u32,
    shift: i8,
    flags: u8,
    padding1: u16,
}

/// Linux follows the last signature that it finds, and the Service VM must follow ACRN's.
pub fn is_offered(vm: &Vm) -> bool {
    !vm.config.is_service()
}

/// Each MSR holds the address of a record to fill in. One that is not RAM gets nothing.
#[derive(Default)]
pub struct Pvclock {
    wall_clock: u64,
    system_time: u64,
}

impl Pvclock {
    pub fn read(&self, msr: u32) -> u64 {
        if msr == KVM_WALL_CLOCK { self.wall_clock } else { self.system_time }
    }

    pub fn write(&mut self, msr: u32, value: u64, vm: &Vm, ram: &GuestTlb, tsc_offset: u64) {
        if msr == KVM_WALL_CLOCK {
            self.wall_clock = value;
            let start = vm.clock.wall_time(vm.clock.started_at());
            let record = [SETTLED, start.as_secs() as u32, start.subsec_nanos()];
            ram.write(GuestPhys::new(value), record.as_bytes());
        } else {
            self.system_time = value;
            self.publish(vm, ram, tsc_offset);
        }
    }

    /// The TSC's rate never changes, so the record only does when the guest moves its TSC.
    pub fn publish(&self, vm: &Vm, ram: &GuestTlb, tsc_offset: u64) {
        if self.system_time & ENABLED != 0 {
            let (multiplier, shift) = scale(vm.env.host.ticks_per_second());
            let tsc = vm.clock.started_at().wrapping_add(tsc_offset);
            let (version, flags) = (SETTLED, TSC_IS_STABLE);
            let record =
                SystemTime { version, tsc, multiplier, shift, flags, ..Default::default() };
            ram.write(GuestPhys::new(self.system_time & !ENABLED), record.as_bytes());
        }
    }
}

/// The most precise multiplier that fits 32 bits, with its shift.
fn scale(hertz: u64) -> (u32, i8) {
    let exact = (u128::from(NANOSECONDS) << 64) / u128::from(hertz);
    let dropped = exact.ilog2() - 31;
    ((exact >> dropped) as u32, dropped as i8 - 32)
}
