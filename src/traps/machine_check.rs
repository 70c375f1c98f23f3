//! The machine-check architecture (SDM volume 3, chapter 17).
//!
//! The handler only decides who can go on. The records wait in their banks until the CPU's loop
//! takes them.

use core::sync::atomic::Ordering::Relaxed;

use bulkhead_hal::{Exit, HostEvent, LostMemory};
use bulkhead_platform::processor::Identity;
use bulkhead_platform::processor::machine_check::{
    Capabilities, GlobalStatus, Record, Status, Verdict, judge, local_signalling,
};
use bulkhead_types::HostPhys;
use x86::irq::MACHINE_CHECK_VECTOR;
use x86::msr::{IA32_MC0_CTL, IA32_MCG_CAP, IA32_MCG_CTL, IA32_MCG_STATUS};
use x86_64::registers::control::{Cr4, Cr4Flags};

use crate::cpu::{ThisCpu, features, local, msr};
use crate::{board::termination, irq::apic};

/// The MSRs of a bank, in order.
const CONTROL: u32 = 0;
const STATUS: u32 = 1;
const ADDRESS: u32 = 2;
const MISC: u32 = 3;

/// Without this, a machine check would shut this CPU down without a word.
pub fn enable() {
    if !features().get_feature_info().is_some_and(|features| features.has_mce()) {
        return;
    }
    // A warm reset keeps the banks, so these may be why the machine went down.
    for Record { bank, status, address, .. } in records() {
        log::warn!(
            "warning: CPU {} has a machine check from before this boot: bank {bank}, status {:#x}, \
             address {address:#x}",
            local::current().index(),
            status.bits(),
        );
    }
    if Capabilities::of(&ThisCpu).contains(Capabilities::MCG_CTL_P) {
        write(IA32_MCG_CTL, u64::MAX);
    }
    for bank in banks() {
        write(register(bank, CONTROL), u64::MAX);
        write(register(bank, STATUS), 0);
    }
    // SAFETY: the IDT has a handler, which serves either way of signalling.
    unsafe {
        local_signalling(&ThisCpu).map(|change| msr::try_change(change));
        Cr4::update(|flags| flags.insert(Cr4Flags::MACHINE_CHECK_EXCEPTION));
    }
}

/// Handles one that came as a VM exit, and says what that exit then is.
pub fn handle_exit() -> Exit {
    if handle(true) == Verdict::GoesOn { Exit::HostInterrupt } else { Exit::MachineCheck }
}

/// Does not return if the machine cannot go on.
pub fn handle(in_guest: bool) -> Verdict {
    let this = local::current();
    this.interrupts.record(MACHINE_CHECK_VECTOR);
    let global = GlobalStatus::from_bits_truncate(read(IA32_MCG_STATUS));
    let verdict = judge(Capabilities::of(&ThisCpu), global, records(), in_guest);
    if let Verdict::Fatal(Record { bank, status, address, .. }) = verdict {
        termination::fail([format_args!(
            "machine check on CPU {}, which cannot go on: \
             bank {bank}, status {:#x}, address {address:#x}",
            this.index(),
            status.bits(),
        )]);
    }
    write(IA32_MCG_STATUS, 0);
    look_for_records();
    verdict
}

/// Has this CPU's loop take whatever its banks hold.
pub fn look_for_records() {
    local::current().has_machine_check.store(true, Relaxed);
    apic::kick(local::current().index());
}

/// Empties one bank.
#[cold]
pub fn take_record() -> Option<HostEvent> {
    let noted = &local::current().has_machine_check;
    noted.store(false, Relaxed);
    let record = records().next()?;
    noted.store(true, Relaxed);
    write(register(record.bank, STATUS), 0);
    let lost = record.lost_memory(Identity::of(&ThisCpu).vendor).map(|address| LostMemory {
        address: HostPhys::new(address),
        was_consumed: record.status.intersects(Status::AR | Status::POISON),
    });
    let Record { bank, status, address, .. } = record;
    Some(HostEvent::MachineCheck { bank, status: status.bits(), address, lost })
}

/// Those that are valid.
fn records() -> impl Iterator<Item = Record> + Clone {
    banks().filter_map(|bank| {
        let status = Status::from_bits_retain(read(register(bank, STATUS)));
        let field =
            |valid, which| if status.contains(valid) { read(register(bank, which)) } else { 0 };
        status.contains(Status::VAL).then(|| {
            let (address, misc) = (field(Status::ADDRV, ADDRESS), field(Status::MISCV, MISC));
            Record { bank, status, address, misc }
        })
    })
}

/// Only 32 banks have architectural addresses.
fn banks() -> impl Iterator<Item = u8> + Clone {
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
