//! Creating, starting, interrupting and destroying the tenant.

use core::time::Duration;

use bulkhead_abi::{Errno, Id, IrqLine, LineOperation, Msi};
use bulkhead_guests::apic;
use bulkhead_guests::attack::{Arena, sleep};

use crate::tenant::{self, MIB, SPARE_RAM, Tenant, address, failure, loan};

/// The refusals keep the log busy too.
pub fn create_and_destroy(_: &Arena) {
    let _tenant = Tenant::create();
    assert_eq!(tenant::create("tenant"), Err(failure(Errno::Busy)));
    assert_eq!(tenant::create("nobody"), Err(failure(Errno::Invalid)));
}

/// Takes the tenant through every state. The sleeps let it run, unless another VM outranks it.
pub fn launch(_: &Arena) {
    const RUN: Duration = Duration::from_micros(200);
    let tenant = Tenant::create();
    tenant.start();
    sleep(RUN);
    tenant.call(Id::PauseVm, 0);
    tenant.call(Id::ResetVm, 0);
    tenant.start();
    // Changing the memory of a VM that runs needs a flush on its CPU.
    for _ in 0..2 {
        tenant.set_regions(&mut [loan(0, SPARE_RAM, 64 * MIB)]);
        sleep(RUN);
    }
}

/// Uses every call that wakes the tenant's vCPU.
pub fn inject(_: &Arena) {
    const EVERY_CPU: u64 = 0xff << 12;
    let tenant = Tenant::create();
    tenant.start();
    for vector in 0x20..=0xff {
        let mut message = Msi { address: apic::BASE | EVERY_CPU, data: vector };
        tenant.call(Id::InjectMsi, address(&mut message));
        tenant.call(
            Id::SetIrqLine,
            IrqLine { gsi: 5, operation: LineOperation::RaisingPulse }.into(),
        );
        tenant.call(Id::NotifyRequestFinish, 0);
    }
}
