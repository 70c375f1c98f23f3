//! Lets GDB debug one VM, through a serial port of its own.
//!
//! The housekeeping CPU talks to GDB. It never touches a vCPU: it leaves an order in that vCPU's
//! thread, and the vCPU's own CPU carries it out. When one vCPU stops, all do, and only then is
//! GDB told. Other VMs run throughout.

mod breakpoints;
mod registers;
mod session;
mod target;

use bulkhead_hal::{DebugControl, Host};
use bulkhead_vmm::vcpu::{Debugger, Order, Thread};
use bulkhead_vmm::vm::Vm;
use session::Stub;
use spin::Mutex;
use target::{Debuggee, Event};

use crate::{status::RunStatus, table::VmTable};

pub struct Gdb {
    vm: usize,
    host: &'static dyn Host,
    stub: Mutex<Stub>,
}

impl Gdb {
    /// If the scenario names a VM to debug, which will wait at its first instruction.
    pub fn new(
        vms: &'static VmTable,
        status: &'static RunStatus,
        host: &'static dyn Host,
    ) -> Option<Self> {
        let vm = vms.scenario.vm_index(&vms.scenario.hypervisor.gdb.as_ref()?.vm)?;
        Some(Self { vm, host, stub: Mutex::new(Stub::new(Debuggee::new(vm, vms, status))) })
    }

    /// The Service VM can give a VM a secure world that its scenario does not.
    pub fn may_debug(&self, vm: &Vm) -> bool {
        vm.config.id == self.vm && !vm.config.has_secure_world()
    }

    /// Does what can be done without waiting, and says when to come back.
    pub fn poll(&self) -> u64 {
        self.stub.lock().poll(self.host)
    }

    pub fn report_exit(&self) {
        self.stub.lock().report_exit(self.host);
    }
}

impl Debugger for Gdb {
    fn with_thread(&self, vcpu: usize, act: &mut dyn FnMut(&mut Thread, Option<DebugControl>)) {
        let Debuggee { threads, attached, points, .. } = &mut self.stub.lock().debuggee;
        let control = attached.then(|| points.control(threads[vcpu].order == Order::Step));
        act(&mut threads[vcpu], control);
    }

    fn trap(&self, vcpu: usize, causes: u64, ends_step: bool) {
        let debuggee = &mut self.stub.lock().debuggee;
        match debuggee.points.matched(causes) {
            Some(number) => debuggee.stop(vcpu, Event::Matched(number)),
            None if ends_step => debuggee.stop(vcpu, Event::Stepped),
            None => {}
        }
    }

    fn stops_at(&self, vcpu: usize, address: u64) -> bool {
        let debuggee = &mut self.stub.lock().debuggee;
        let is_ours = debuggee.points.is_patched(address);
        if is_ours {
            debuggee.stop(vcpu, Event::Breakpoint);
        }
        is_ours
    }
}
