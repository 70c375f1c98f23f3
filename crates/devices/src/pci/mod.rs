//! The virtual PCI bus.
