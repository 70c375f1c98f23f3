//! Tells the VM that the scenario names of machine checks and of other VMs' failures.
//!
//! The hypervisor keeps the originals of the records on that VM's page, so the VM also learns of
//! what happened while it was starting.

use alloc::collections::VecDeque;
use core::{ops::Range, sync::atomic::Ordering::Release};

use bulkhead_abi::{
    failure::{self, Kind, RECORDS, Record},
    pad_text,
};
use bulkhead_emulator::write_page;
use bulkhead_scenario::Scenario;
use spin::Mutex;
use zerocopy::IntoBytes;

use crate::{
    Vmm,
    address::PAGE_SIZE,
    apic::Message,
    vm::{Ending, LoadError, State, Vm},
};

struct Handler {
    vm: usize,
    page: u64,
    vector: u8,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    count: u64,
    /// As many as the page holds, newest first.
    records: VecDeque<Record>,
}

pub struct Failures(Option<Handler>);

impl Failures {
    pub fn new(scenario: &Scenario) -> Self {
        Self(scenario.hypervisor.error_handler.as_ref().and_then(|handler| {
            let vm = scenario.vm_index(&handler.vm)?;
            Some(Handler {
                vm,
                page: handler.page,
                vector: handler.vector,
                history: Mutex::default(),
            })
        }))
    }

    /// Where the page is, if `vm` is the one that has it.
    pub fn page_in(&self, vm: usize) -> Option<Range<u64>> {
        self.0
            .as_ref()
            .filter(|handler| handler.vm == vm)
            .map(|handler| handler.page..handler.page + PAGE_SIZE as u64)
    }

    /// Gives the handler a page of its own, if the scenario puts it outside its RAM.
    pub fn provide_page(&self, vm: &Vm) -> Result<(), LoadError> {
        match self.page_in(vm.id).map(|page| page.start.into()) {
            Some(page) if vm.memory.lookup(page).is_none() => vm.add_ram(page, PAGE_SIZE, None),
            _ => Ok(()),
        }
    }

    pub fn vm_failed(&self, vm: &Vm, ending: Ending) {
        if self.page_in(vm.id).is_some() {
            log::error!("fatal: {} handles errors, and has itself failed", vm.name());
            return vm.vmm.give_up();
        }
        let (kind, status) = match ending {
            Ending::Exit(status) => (Kind::Exit, status),
            Ending::Watchdog => (Kind::Watchdog, 0),
            _ => (Kind::Crash, 0),
        };
        let name = pad_text(vm.name()).unwrap_or_default();
        self.record(
            vm.vmm,
            Record { kind: kind as u32, source: vm.id as u16, status, name, ..Record::default() },
        );
    }

    pub fn machine_check(&self, vmm: &Vmm, cpu: usize, bank: u8, status: u64, address: u64) {
        log::error!(
            "machine check on CPU {cpu}, bank {bank}: status {status:#x}, address {address:#x}"
        );
        let kind = Kind::MachineCheck as u32;
        self.record(
            vmm,
            Record {
                kind,
                source: cpu as u16,
                bank: bank.into(),
                status,
                address,
                ..Record::default()
            },
        );
    }

    fn record(&self, vmm: &Vmm, record: Record) {
        let Some(handler) = &self.0 else { return };
        let mut history = handler.history.lock();
        history.records.truncate(RECORDS as usize - 1);
        history.records.push_front(Record { tsc: vmm.host.now(), ..record });
        history.count += 1;
        drop(history);
        if let Some(vm) = vmm.vm(handler.vm).filter(|vm| vm.state() == State::Running) {
            self.publish(&vm);
            vm.deliver(Message::fixed(handler.vector, 0));
        }
    }

    /// Brings the page up to date, if `vm` is the one that has it.
    pub fn publish(&self, vm: &Vm) {
        let Some(handler) = self.0.as_ref().filter(|handler| handler.vm == vm.id) else {
            return;
        };
        let mapping = vm.memory.lookup(handler.page.into());
        let Some(page) = mapping.and_then(|mapping| vm.host.guest_page(mapping.target)) else {
            return;
        };
        let history = handler.history.lock();
        for (number, record) in (0..history.count).rev().zip(&history.records) {
            write_page(page, failure::offset(number), record.as_bytes());
        }
        page[0].store(history.count, Release);
    }
}
