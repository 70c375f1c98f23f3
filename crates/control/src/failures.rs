//! Tells the VM that the scenario names of machine checks and of other VMs' failures.
//!
//! The hypervisor keeps the originals of the records on that VM's page, so the VM also learns of
//! what happened while it was starting.

use alloc::collections::VecDeque;
use core::sync::atomic::Ordering::Release;

use bulkhead_abi::failure::{self, Kind, RECORDS, Record};
use bulkhead_abi::pad_text;
use bulkhead_hal::{Host, LostMemory, Permissions};
use bulkhead_mm::World;
use bulkhead_types::{GuestPhys, ram::write_page};
use bulkhead_vmm::lapic::Message;
use bulkhead_vmm::vm::{ShutdownReason, Vm};
use spin::Mutex;
use zerocopy::IntoBytes;

use crate::table::VmTable;

pub struct Failures {
    vms: &'static VmTable,
    host: &'static dyn Host,
    /// As many records as the page holds, newest first, each with its number.
    history: Mutex<VecDeque<(u64, Record)>>,
    /// For the housekeeper, which finds out whose it is.
    lost: Mutex<VecDeque<LostMemory>>,
}

impl Failures {
    pub fn new(vms: &'static VmTable, host: &'static dyn Host) -> Self {
        Self { vms, host, history: Mutex::default(), lost: Mutex::default() }
    }

    pub fn vm_failed(&self, vm: &Vm, reason: ShutdownReason) {
        let (kind, status) = match reason {
            ShutdownReason::Exit(status) => (Kind::Exit as u32, status),
            ShutdownReason::Watchdog => (Kind::Watchdog as u32, 0),
            _ => (Kind::Crash as u32, 0),
        };
        let (source, name) = (vm.config.id as u16, pad_text(vm.name()).unwrap_or_default());
        self.record(Record { kind, source, status, name, ..Record::default() });
    }

    pub fn machine_check(&self, cpu: usize, bank: u8, status: u64, address: u64) {
        log::error!(
            "machine check on CPU {cpu}, bank {bank}: status {status:#x}, address {address:#x}"
        );
        let (kind, source, bank) = (Kind::MachineCheck as u32, cpu as u16, bank.into());
        self.record(Record { kind, source, bank, status, address, ..Record::default() });
    }

    /// What finds no room is left to the machine check that using the memory raises.
    pub fn note_lost_memory(&self, lost: LostMemory) {
        const ROOM: usize = 64;
        let mut waiting = self.lost.lock();
        if waiting.len() < ROOM {
            waiting.push_back(lost);
        }
    }

    pub fn take_lost_memory(&self) -> Option<LostMemory> {
        self.lost.lock().pop_front()
    }

    fn record(&self, record: Record) {
        let Some(handler) = &self.vms.scenario.hypervisor.error_handler else { return };
        let mut history = self.history.lock();
        let number = history.front().map_or(0, |(latest, _)| latest + 1);
        history.truncate(RECORDS as usize - 1);
        history.push_front((number, Record { tsc: self.host.now(), ..record }));
        drop(history);
        let vm = self.vms.scenario.vm_index(&handler.vm).and_then(|id| self.vms.get(id));
        if let Some(vm) = vm.filter(|vm| vm.lifecycle.is_running()) {
            self.publish(&vm);
            vm.deliver(Message::fixed(handler.vector, 0));
        }
    }

    /// Brings the page up to date, if `vm` is the one that has it.
    pub fn publish(&self, vm: &Vm) {
        let Some(handler) = vm.config.error_handler() else { return };
        let Some(page) =
            vm.memory.page(World::Normal, GuestPhys::new(handler.page), Permissions::READ)
        else {
            return;
        };
        let history = self.history.lock();
        for &(number, ref record) in history.iter() {
            write_page(page, failure::offset(number), record.as_bytes());
        }
        page[0].store(history.front().map_or(0, |(latest, _)| latest + 1), Release);
    }
}
