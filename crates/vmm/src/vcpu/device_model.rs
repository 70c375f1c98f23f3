//! Sends a post-launched VM's unclaimed accesses to the device model.
//!
//! A vCPU has no stack to wait on. So the instruction is suspended, and run again once the answer
//! has come. A journal then replays the accesses that were already made, so that no device sees one
//! twice.

use core::sync::atomic::Ordering::{Acquire, Release};

use bulkhead_abi::io::{Direction, IoKind, IoRequest, IoState};
use bulkhead_devices::{Space, Width};
use bulkhead_emulator::{Pending, Suspended};
use zerocopy::IntoBytes;

use super::{Vcpu, Wait};
use crate::address::Page;

/// No instruction makes more accesses than this between two points where it can be restarted.
const JOURNAL_SIZE: usize = 16;
const PCI_CONFIG_ADDRESS: u64 = 0xcf8;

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
pub struct Slot {
    pub page: &'static Page,
    pub index: usize,
}

impl Slot {
    fn word(&self, offset: usize) -> &core::sync::atomic::AtomicU64 {
        &self.page[(self.index * size_of::<IoRequest>() + offset) / 8]
    }

    pub fn state(&self) -> Option<IoState> {
        (self.word(IoRequest::STATE_OFFSET).load(Acquire) as u32).try_into().ok()
    }

    pub fn set_state(&self, state: IoState) {
        self.word(IoRequest::STATE_OFFSET).store(state as u64, Release);
    }

    pub fn fill(&self, access: Access, polling: bool) {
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

    fn take_value(&self) -> Option<u64> {
        (self.state() == Some(IoState::Complete)).then(|| {
            let value = self.word(IoRequest::VALUE_OFFSET).load(Acquire);
            self.set_state(IoState::Free);
            value
        })
    }
}

/// The accesses of the current instruction, with their results.
#[derive(Default)]
pub(super) struct Journal {
    entries: [Option<(Access, u64)>; JOURNAL_SIZE],
    recorded: usize,
    replayed: usize,
    asked: Option<(Slot, Access)>,
    /// The instruction, if it is the emulator that runs it.
    pub(super) suspended: Option<Suspended>,
}

impl Journal {
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        (self.recorded, self.replayed) = (0, 0);
        self.suspended = None;
    }

    fn replay(&mut self, access: Access) -> Option<u64> {
        match self.entries[..self.recorded].get(self.replayed)? {
            Some((recorded, value)) if *recorded == access => {
                self.replayed += 1;
                Some(*value)
            }
            // The Service VM has lent or taken back the memory under an operand.
            _ => {
                self.recorded = self.replayed;
                None
            }
        }
    }

    fn record(&mut self, access: Access, value: u64) {
        if let Some(entry) = self.entries.get_mut(self.recorded) {
            *entry = Some((access, value));
            self.recorded += 1;
            self.replayed = self.recorded;
        }
    }
}

impl Vcpu {
    pub(super) fn access_with_device_model(&mut self, access: Access) -> Result<u64, Pending> {
        if let Some(value) = self.device_model.as_mut().and_then(|journal| journal.replay(access)) {
            return Ok(value);
        }
        // Linux's driver warns of any but a whole access to this register.
        let absorbed = access.space == Space::Port
            && access.address == PCI_CONFIG_ADDRESS
            && access.width != Width::Dword;
        let value = self.access_locally(access).or(absorbed.then_some(access.width.mask()));
        let Some(journal) = &mut self.device_model else {
            return Ok(value.unwrap_or(access.width.mask()));
        };
        if let Some(value) = value {
            journal.record(access, value);
            return Ok(value);
        }
        journal.asked =
            self.vm.ask_device_model(self.mailbox.index, access).map(|slot| (slot, access));
        self.block(Wait::DeviceModel);
        Err(Pending)
    }

    /// Returns whether the device model has answered. The state decides: a notification is a hint.
    pub(super) fn take_answer(&mut self) -> bool {
        let Some(journal) = &mut self.device_model else {
            return false;
        };
        let Some((value, access)) =
            journal.asked.and_then(|(slot, access)| Some((slot.take_value()?, access)))
        else {
            return false;
        };
        journal.record(access, value & access.width.mask());
        (journal.replayed, journal.asked) = (0, None);
        true
    }
}
