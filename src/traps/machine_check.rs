//! The machine-check architecture (Intel SDM volume 3, chapter 16).
//!
//! The handler only decides whether the CPU can go on. The records wait in their banks until the
//! CPU's loop takes them.

use core::sync::atomic::Ordering::Relaxed;

use bulkhead_hal::HostEvent;
use raw_cpuid::CpuId;
use x86::irq::MACHINE_CHECK_VECTOR;
use x86::msr::{IA32_MC0_CTL, IA32_MCG_CAP, IA32_MCG_CTL, IA32_MCG_STATUS};
use x86_64::registers::control::{Cr4, Cr4Flags};

use crate::cpu::{local, msr};
use crate::{board::termination, irq::apic};

/// The MSRs of a bank, in order.
const CONTROL: u32 = 0;
const STATUS: u32 = 1;
const ADDRESS: u32 = 2;

/// In IA32_MCG_CAP: there is an IA32_MCG_CTL.
const MCG_CTL_P: u64 = 1 << 8;
/// In IA32_MCG_STATUS: the interrupted code can go on.
const RIPV: u64 = 1 << 0;

// In a bank's status: valid, uncorrected, address valid, processor context corrupt.
const VAL: u64 = 1 << 63;
const UC: u64 = 1 << 61;
const ADDRV: u64 = 1 << 58;
const PCC: u64 = 1 << 57;

/// Without this, a machine check would shut this CPU down without a word.
pub fn enable() {
    let features = CpuId::new().get_feature_info();
    if !features.is_some_and(|features| features.has_mce()) {
        return;
    }
    if read(IA32_MCG_CAP) & MCG_CTL_P != 0 {
        write(IA32_MCG_CTL, u64::MAX);
    }
    for bank in banks() {
        write(register(bank, CONTROL), u64::MAX);
        write(register(bank, STATUS), 0);
    }
    // SAFETY: the IDT has a handler.
    unsafe { Cr4::update(|flags| flags.insert(Cr4Flags::MACHINE_CHECK_EXCEPTION)) };
}

/// Handles one that came through the IDT, or else as a VM exit.
pub fn handle(in_hypervisor: bool) {
    local::current().interrupts.record(MACHINE_CHECK_VECTOR);
    let lost = in_hypervisor && read(IA32_MCG_STATUS) & RIPV == 0;
    let fatal = VAL | UC | if lost { 0 } else { PCC };
    let index = local::current().index();
    if let Some((bank, status, address)) = find(fatal) {
        termination::fail([format_args!(
            "machine check on CPU {index}, which cannot go on: \
             bank {bank}, status {status:#x}, address {address:#x}"
        )]);
    }
    local::current().has_machine_check.store(true, Relaxed);
    write(IA32_MCG_STATUS, 0);
    apic::kick(index);
}

/// Empties one bank.
#[cold]
pub fn take_record() -> Option<HostEvent> {
    let noted = &local::current().has_machine_check;
    noted.store(false, Relaxed);
    let (bank, status, address) = find(VAL)?;
    noted.store(true, Relaxed);
    write(register(bank, STATUS), 0);
    Some(HostEvent::MachineCheck { bank, status, address })
}

/// The first bank whose status has all these bits, with that status and its address.
fn find(bits: u64) -> Option<(u8, u64, u64)> {
    banks().find_map(|bank| {
        let status = read(register(bank, STATUS));
        let address = (status & ADDRV != 0).then(|| read(register(bank, ADDRESS)));
        (status & bits == bits).then_some((bank, status, address.unwrap_or(0)))
    })
}

/// Only 32 banks have architectural addresses.
fn banks() -> impl Iterator<Item = u8> {
    0..(read(IA32_MCG_CAP) as u8).min(32)
}

fn register(bank: u8, which: u32) -> u32 {
    IA32_MC0_CTL + 4 * u32::from(bank) + which
}

fn read(msr: u32) -> u64 {
    msr::try_read(msr).unwrap_or(0)
}

fn write(msr: u32, value: u64) {
    // SAFETY: these MSRs only govern the reporting of errors.
    unsafe { msr::try_write(msr, value) };
}
