//! A post-launched VM's line to its device model: the page of I/O requests, and the upcall.

use bulkhead_abi::{GuestFlags, MAX_VCPUS, io::IoState};
use bulkhead_devices::{AcpiPm, ResetPorts, Space, Width};
use spin::{Mutex, RwLock};

use super::{Ending, State, Vm};
use crate::{
    address::Page,
    vcpu::{Access, Slot},
};

/// The sleep type of S5 with the bit that enters it.
const ENTER_S5: u64 = 1 << 13 | (AcpiPm::SLEEP_TYPE_S5 as u64) << 10;
const SLEEP_BITS: u64 = 0b1111 << 10;
const POWER_OFF: Access =
    Access::write(Space::Port, AcpiPm::CONTROL_PORT as u64, Width::Word, ENTER_S5);
const RESET: Access = Access::write(
    Space::Port,
    ResetPorts::CONTROL_PORT as u64,
    Width::Byte,
    ResetPorts::RESET_VALUE as u64,
);

#[derive(Default)]
pub(super) struct Link {
    page: RwLock<Option<&'static Page>>,
    /// The end that the guest has asked its device model for.
    farewell: Mutex<Option<Ending>>,
}

/// The end of the VM that an access asks for, if any.
fn ending_asked_by(access: Access) -> Option<Ending> {
    let value = access.written.filter(|_| access.space == Space::Port)?;
    if access.address == POWER_OFF.address && value & SLEEP_BITS == ENTER_S5 {
        return Some(Ending::PowerOff);
    }
    ResetPorts::resets(access.address, value as u8).then_some(Ending::Reboot)
}

impl Vm {
    /// Takes or drops the page of I/O requests.
    pub fn set_request_page(&self, page: Option<&'static Page>) {
        *self.device_model.page.write() = page;
        self.free_request_slots();
    }

    pub fn has_request_page(&self) -> bool {
        self.device_model.page.read().is_some()
    }

    /// Forgets all requests. Zeros would mean that every slot holds one.
    pub fn free_request_slots(&self) {
        *self.device_model.farewell.lock() = None;
        if let Some(page) = *self.device_model.page.read() {
            (0..MAX_VCPUS).for_each(|index| Slot { page, index }.set_state(IoState::Free));
        }
    }

    /// The Service VM may not notify a VM that outranks it, so such a VM always polls.
    pub fn polls_for_completion(&self) -> bool {
        self.flags.contains(GuestFlags::IO_COMPLETION_POLLING) || self.outranks_service()
    }

    /// Whether the VM runs, and may not be stopped or changed by the Service VM.
    pub fn is_protected(&self) -> bool {
        self.outranks_service() && self.state() == State::Running && self.farewell().is_none()
    }

    /// The end that the guest has asked for since it was last reset.
    pub fn farewell(&self) -> Option<Ending> {
        *self.device_model.farewell.lock()
    }

    /// Sends a vCPU's access, and returns the slot where the answer will be.
    pub fn ask_device_model(&self, vcpu: usize, access: Access) -> Option<Slot> {
        let page = self.device_model.page.read();
        let slot = Slot { page: (*page)?, index: vcpu };
        // Once the VM has stopped, it is the hypervisor that asks.
        if let Some(ending) = ending_asked_by(access).filter(|_| self.is_powered()) {
            *self.device_model.farewell.lock() = Some(ending);
        }
        slot.fill(access, self.polls_for_completion());
        self.vmm.upcall();
        Some(slot)
    }

    /// Tells the device model that the VM has ended, as if the guest had powered off or reset.
    /// Returns `false` if the device model is still busy with the slot that this needs.
    pub(super) fn tell_device_model(&self, restart: bool) -> bool {
        let page = *self.device_model.page.read();
        let is_busy = |page| {
            matches!(Slot { page, index: 0 }.state(), Some(IoState::Pending | IoState::Processing))
        };
        if page.is_some_and(is_busy) {
            return false;
        }
        self.ask_device_model(0, if restart { RESET } else { POWER_OFF });
        true
    }
}
