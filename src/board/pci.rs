//! PCI configuration space, through ECAM or through the ports. A function is named by its requester ID.

use bulkhead_devices::pci::registers::{
    ADDRESS_ENABLE, ADDRESS_PORT, DATA_PORT, ECAM_SHIFT, LEGACY_SIZE,
};
use bulkhead_platform::acpi::Acpi;
use bulkhead_types::{HostPhys, Space, Width};
use spin::Mutex;

use crate::{cpu::io, memory::paging};

/// Held from the write to the address port until the access to the data port.
static PORTS: Mutex<()> = Mutex::new(());

#[derive(Clone, Copy)]
pub struct ConfigSpace {
    /// Where ECAM starts, and its last bus.
    ecam: Option<(HostPhys, u8)>,
}

impl ConfigSpace {
    /// This works from the start of boot.
    pub const BY_PORTS: Self = Self { ecam: None };

    /// Uses ECAM if firmware has one that starts at bus 0.
    pub fn find(acpi: &Acpi) -> Self {
        let first =
            acpi.ecam.iter().find(|window| window.segment == 0 && *window.buses.start() == 0);
        let ecam = first.map(|window| (HostPhys::new(window.base), *window.buses.end()));
        Self {
            ecam: ecam
                .filter(|&(base, last_bus)| paging::map_device(base, Self::ecam_size(last_bus))),
        }
    }

    pub fn ecam(self) -> Option<(HostPhys, u8)> {
        self.ecam
    }

    pub fn ecam_size(last_bus: u8) -> u64 {
        (u64::from(last_bus) + 1) << (8 + ECAM_SHIFT)
    }

    /// A register that does not exist gives all ones.
    pub fn read(self, function: u16, offset: u16, width: Width) -> u32 {
        // SAFETY: the address is in configuration space, where reading does no harm.
        let read = |space, address| unsafe { io::read(space, address, width) };
        self.with_register(function, offset, width, read).unwrap_or(width.mask()) as u32
    }

    /// The caller decides where the function decodes and whether it does DMA.
    pub fn write(self, function: u16, offset: u16, width: Width, value: u32) {
        // SAFETY: the address is in configuration space. Only the console and passthrough have one
        // of these, and both keep devices away from the hypervisor's memory.
        let write = |space, address| unsafe { io::write(space, address, width, value.into()) };
        self.with_register(function, offset, width, write);
    }

    fn with_register<T>(
        self,
        function: u16,
        offset: u16,
        width: Width,
        access: impl Fn(Space, u64) -> T,
    ) -> Option<T> {
        if usize::from(offset % 4) + width.bytes() > 4 {
            return None;
        }
        // Some boards' MCFG ends before their last bus.
        if let Some((base, _)) = self.ecam.filter(|&(_, last)| function >> 8 <= last.into()) {
            let exists = offset < 1 << ECAM_SHIFT;
            let address = base.as_u64() + (u64::from(function) << ECAM_SHIFT) + u64::from(offset);
            return exists.then(|| access(Space::Mmio, address));
        }
        if offset >= LEGACY_SIZE {
            return None;
        }
        let _selected = PORTS.lock();
        let address = ADDRESS_ENABLE | u32::from(function) << 8 | u32::from(offset & !0b11);
        // SAFETY: this port only selects a register.
        unsafe { io::write(Space::Port, ADDRESS_PORT.into(), Width::Dword, address.into()) };
        Some(access(Space::Port, (DATA_PORT + offset % 4).into()))
    }
}
