//! A post-launched VM's ioreqs: the port and MMIO accesses that its device model serves, through a
//! page of the Service VM's.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Release};

use bulkhead_abi::MAX_VCPUS;
use bulkhead_abi::io::{Direction, IoKind, IoRequest, IoState};
use bulkhead_devices::{AcpiPm, ResetPorts};
use bulkhead_types::{Space, Width, ram::Page};
use spin::{Mutex, RwLock};
use zerocopy::IntoBytes;

use super::{ShutdownReason, VmEvents};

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

/// A port or MMIO access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub space: Space,
    pub address: u64,
    pub width: Width,
    pub written: Option<u64>,
}

impl Access {
    #[inline(always)]
    pub const fn read(space: Space, address: u64, width: Width) -> Self {
        Self { space, address, width, written: None }
    }

    #[inline(always)]
    pub const fn write(space: Space, address: u64, width: Width, value: u64) -> Self {
        Self { space, address, width, written: Some(value & width.mask()) }
    }
}

/// One vCPU's part of the page that the Service VM shares. It may hold anything at any time, so
/// only the state and the value are ever read back.
#[derive(Clone, Copy)]
pub struct IoreqSlot {
    page: &'static Page,
    index: usize,
}

impl IoreqSlot {
    fn word(&self, offset: usize) -> &AtomicU64 {
        &self.page[(self.index * size_of::<IoRequest>() + offset) / 8]
    }

    fn state(&self) -> Option<IoState> {
        (self.word(IoRequest::STATE_OFFSET).load(Acquire) as u32).try_into().ok()
    }

    fn set_state(&self, state: IoState) {
        self.word(IoRequest::STATE_OFFSET).store(state as u64, Release);
    }

    fn fill(&self, access: Access, polling: bool) {
        let request = IoRequest {
            kind: if access.space == Space::Port { IoKind::Port } else { IoKind::Mmio } as u32,
            completion_polling: polling.into(),
            direction: if access.written.is_some() { Direction::Write } else { Direction::Read }
                as u32,
            address: access.address,
            size: access.width as u64,
            value: access.written.unwrap_or(0),
            ..IoRequest::default()
        };
        let (words, _) = request.as_bytes()[..IoRequest::STATE_OFFSET].as_chunks::<8>();
        for (index, &bytes) in words.iter().enumerate() {
            self.word(index * 8).store(u64::from_le_bytes(bytes), Release);
        }
        self.set_state(IoState::Pending);
    }

    /// The device model's answer, once it has come.
    pub(crate) fn take_value(&self) -> Option<u64> {
        if self.state() != Some(IoState::Complete) {
            return None;
        }
        let value = self.word(IoRequest::VALUE_OFFSET).load(Acquire);
        self.set_state(IoState::Free);
        Some(value)
    }
}

pub struct IoreqPage {
    page: RwLock<Option<&'static Page>>,
    /// Its vCPUs poll for completion, so the Service VM need not notify them.
    polling: bool,
    events: &'static dyn VmEvents,
    requested_shutdown: Mutex<Option<ShutdownReason>>,
}

impl IoreqPage {
    pub(super) fn new(polling: bool, events: &'static dyn VmEvents) -> Self {
        Self { page: RwLock::new(None), polling, events, requested_shutdown: Mutex::new(None) }
    }

    /// Takes or drops the page.
    pub fn set(&self, page: Option<&'static Page>) {
        *self.page.write() = page;
        self.free_slots();
    }

    pub fn is_set(&self) -> bool {
        self.page.read().is_some()
    }

    /// Forgets all ioreqs. Zeros would mean that every slot holds one.
    pub(super) fn free_slots(&self) {
        *self.requested_shutdown.lock() = None;
        if let Some(page) = *self.page.read() {
            (0..MAX_VCPUS).for_each(|index| IoreqSlot { page, index }.set_state(IoState::Free));
        }
    }

    /// The shutdown that the guest has asked its device model for since it was last reset.
    pub fn requested_shutdown(&self) -> Option<ShutdownReason> {
        *self.requested_shutdown.lock()
    }

    /// Sends a vCPU's access, and returns the slot where the answer will be.
    pub(crate) fn send(&self, vcpu: usize, access: Access) -> Option<IoreqSlot> {
        let page = self.page.read();
        let slot = IoreqSlot { page: (*page)?, index: vcpu };
        if let Some(reason) = shutdown_requested_by(access) {
            *self.requested_shutdown.lock() = Some(reason);
        }
        slot.fill(access, self.polling);
        self.events.upcall();
        Some(slot)
    }

    /// Tells the device model that the VM has ended, as if the guest had powered off or reset.
    /// Returns `false` if the device model is still busy with the slot that this needs.
    pub(super) fn report_end(&self, restart: bool) -> bool {
        let page = self.page.read();
        let Some(page) = *page else { return true };
        let slot = IoreqSlot { page, index: 0 };
        if matches!(slot.state(), Some(IoState::Pending | IoState::Processing)) {
            return false;
        }
        slot.fill(if restart { RESET } else { POWER_OFF }, self.polling);
        self.events.upcall();
        true
    }
}

fn shutdown_requested_by(access: Access) -> Option<ShutdownReason> {
    let value = access.written.filter(|_| access.space == Space::Port)?;
    if access.address == POWER_OFF.address && value & SLEEP_BITS == ENTER_S5 {
        return Some(ShutdownReason::PowerOff);
    }
    ResetPorts::resets(access.address, value as u8).then_some(ShutdownReason::Reboot)
}
