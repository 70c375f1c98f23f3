//! The page in which the hypervisor posts the accesses that it leaves to the device model.

use std::sync::atomic::Ordering::Acquire;

use anyhow::Result;
use bulkhead_abi::MAX_VCPUS;
use bulkhead_abi::io::{Direction, IoKind, IoRequest, IoState};
use bulkhead_devices::{Space, Width};
use bulkhead_scenario::Bdf;
use vm_memory::{Bytes, MmapRegion, VolatileMemory, VolatileSlice};
use zerocopy::IntoBytes;

#[derive(Clone, Copy)]
pub enum Target {
    Address(Space, u64),
    Config { function: Bdf, register: u16 },
}

#[derive(Clone, Copy)]
pub struct Access {
    pub target: Target,
    pub width: Width,
    /// `None` for a read.
    pub written: Option<u64>,
}

impl Access {
    fn decode(request: &IoRequest) -> Option<Self> {
        let target = match request.kind.try_into().ok()? {
            IoKind::Port => Target::Address(Space::Port, request.address),
            IoKind::Mmio => Target::Address(Space::Mmio, request.address),
            IoKind::PciConfig => Target::Config {
                function: Bdf::new(
                    request.pci_bus() as u8,
                    request.pci_device as u8,
                    request.pci_function as u8,
                ),
                register: request.pci_register as u16,
            },
        };
        let width = Width::from_bytes(request.size as usize)?;
        let written =
            (request.direction == Direction::Write as u32).then_some(request.value & width.mask());
        Some(Self { target, width, written })
    }
}

pub struct RequestPage(MmapRegion);

impl RequestPage {
    pub fn new() -> Result<Self> {
        Ok(Self(MmapRegion::new(MAX_VCPUS * size_of::<IoRequest>())?))
    }

    pub fn address(&self) -> u64 {
        self.0.as_ptr() as u64
    }

    pub fn slot(&self, vcpu: usize) -> Result<VolatileSlice<'_>> {
        Ok(self.0.get_slice(vcpu * size_of::<IoRequest>(), size_of::<IoRequest>())?)
    }

    /// If `vcpu` waits for us, lets `handle` answer it, and says so. A read that `handle` does not
    /// claim gives all ones.
    pub fn serve(&self, vcpu: usize, handle: impl FnOnce(Access) -> Option<u64>) -> Result<bool> {
        let slot = self.slot(vcpu)?;
        let is_taken = || {
            anyhow::Ok(
                slot.load::<u32>(IoRequest::STATE_OFFSET, Acquire)? == IoState::Processing as u32,
            )
        };
        if !is_taken()? {
            return Ok(false);
        }
        let mut request = IoRequest::default();
        slot.read_slice(request.as_mut_bytes(), 0)?;
        // Linux may complete a request of its own while we copy it, and the vCPU post the next. So
        // only a copy that is ours, and that a second look confirms, is served.
        let mut again = IoRequest::default();
        let is_ours = request.kernel_handled == 0 && is_taken()?;
        slot.read_slice(again.as_mut_bytes(), 0)?;
        if !is_ours || again != request || request.state != IoState::Processing as u32 {
            return Ok(false);
        }
        let value = Access::decode(&request).and_then(handle).unwrap_or(u64::MAX);
        if request.direction == Direction::Read as u32 {
            let length = if request.kind == IoKind::Mmio as u32 {
                size_of::<u64>()
            } else {
                size_of::<u32>()
            };
            slot.write_slice(&value.to_le_bytes()[..length], IoRequest::VALUE_OFFSET)?;
        }
        Ok(true)
    }
}
