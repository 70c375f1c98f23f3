//! The I/O ports of the board's own fixed devices, none of which can write to memory.

use x86_64::instructions::port::{PortRead, PortWrite};

pub(super) fn read<T: PortRead>(port: u16) -> T {
    // SAFETY: callers name only ports of devices that do no DMA.
    unsafe { T::read_from_port(port) }
}

pub(super) fn write<T: PortWrite>(port: u16, value: T) {
    // SAFETY: as in `read`.
    unsafe { T::write_to_port(port, value) }
}
