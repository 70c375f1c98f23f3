//! The I/O ports of the board's own fixed devices.

use x86_64::instructions::port::{PortRead, PortWrite};

#[derive(Clone, Copy)]
pub struct Port(u16);

impl Port {
    /// # Safety
    /// No access to the port can change the hypervisor's memory.
    pub const unsafe fn new(number: u16) -> Self {
        Self(number)
    }

    pub fn read<T: PortRead>(self) -> T {
        // SAFETY: see `new`.
        unsafe { T::read_from_port(self.0) }
    }

    pub fn write<T: PortWrite>(self, value: T) {
        // SAFETY: see `new`.
        unsafe { T::write_to_port(self.0, value) }
    }
}
