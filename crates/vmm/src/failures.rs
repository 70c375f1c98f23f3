//! Tells the VM that the scenario names of machine checks and of other VMs' failures.
//!
//! The hypervisor keeps the originals of the records on that VM's page, so the VM also learns of
//! what happened while it was starting.

use alloc::collections::VecDeque;
use core::{ops::Range, sync::atomic::Ordering::Release};

use bulkhead_abi::failure::{self, Kind, RECORDS, Record};
use bulkhead_abi::pad_text;
use bulkhead_emulator::write_page;
use bulkhead_scenario::ErrorHandler;
use spin::Mutex;
use zerocopy::IntoBytes;

use crate::{
    Vmm,
    address::PAGE_SIZE,
    apic::Message,
    arch::Rights,
    vm::{Ending, LoadError, State, Vm},
};

/// As many records as the page holds, newest first, each with its number.
#[derive(Default)]
pub struct Failures(Mutex<VecDeque<(u64, Record)>>);

/// What the scenario says of the handler, if that is `vm`.
fn role_of(vm: &Vm) -> Option<&'static ErrorHandler> {
    vm.vmm.scenario.hypervisor.error_handler.as_ref().filter(|handler| handler.vm == vm.name())
}

/// Where the page is, if `vm` is the one that has it.
pub fn page_in(vm: &Vm) -> Option<Range<u64>> {
    role_of(vm).map(|handler| handler.page..handler.page + PAGE_SIZE as u64)
}

/// Gives the handler a page of its own, if the scenario puts it outside its RAM.
pub fn provide_page(vm: &Vm) -> Result<(), LoadError> {
    match role_of(vm).map(|handler| handler.page.into()) {
        Some(page) if vm.memory.lookup(page).is_none() => vm.add_ram(page, PAGE_SIZE, None),
        _ => Ok(()),
    }
}

impl Failures {
    pub fn vm_failed(&self, vm: &Vm, ending: Ending) {
        if role_of(vm).is_some() {
            log::error!("fatal: {} handles errors, and has itself failed", vm.name());
            return vm.vmm.give_up();
        }
        let (kind, status) = match ending {
            Ending::Exit(status) => (Kind::Exit as u32, status),
            Ending::Watchdog => (Kind::Watchdog as u32, 0),
            _ => (Kind::Crash as u32, 0),
        };
        let (source, name) = (vm.id as u16, pad_text(vm.name()).unwrap_or_default());
        self.record(vm.vmm, Record { kind, source, status, name, ..Record::default() });
    }

    pub fn machine_check(&self, vmm: &Vmm, cpu: usize, bank: u8, status: u64, address: u64) {
        log::error!(
            "machine check on CPU {cpu}, bank {bank}: status {status:#x}, address {address:#x}"
        );
        let (kind, source, bank) = (Kind::MachineCheck as u32, cpu as u16, bank.into());
        self.record(vmm, Record { kind, source, bank, status, address, ..Record::default() });
    }

    fn record(&self, vmm: &Vmm, record: Record) {
        let Some(handler) = &vmm.scenario.hypervisor.error_handler else { return };
        let mut history = self.0.lock();
        let number = history.front().map_or(0, |(latest, _)| latest + 1);
        history.truncate(RECORDS as usize - 1);
        history.push_front((number, Record { tsc: vmm.host.now(), ..record }));
        drop(history);
        let vm = vmm.vms().find(|vm| role_of(vm).is_some());
        if let Some(vm) = vm.filter(|vm| vm.state() == State::Running) {
            self.publish(&vm);
            vm.deliver(Message::fixed(handler.vector, 0));
        }
    }

    /// Brings the page up to date, if `vm` is the one that has it.
    pub fn publish(&self, vm: &Vm) {
        let page = role_of(vm).and_then(|role| vm.memory.page(vm.host, role.page, Rights::READ));
        let Some(page) = page else { return };
        let history = self.0.lock();
        for &(number, ref record) in history.iter() {
            write_page(page, failure::offset(number), record.as_bytes());
        }
        page[0].store(history.front().map_or(0, |(latest, _)| latest + 1), Release);
    }
}
