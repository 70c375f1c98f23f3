//! All that a device may ask of the machine around it.

use bulkhead_types::Msi;

/// A device's request to end or restart its VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PowerRequest {
    Off,
    Reset,
    /// Power off, with the guest's own status.
    Exit(u64),
    WatchdogExpired,
}

/// The machine, as a device sees it.
///
/// Devices call these methods with their own lock held. So only `set_irq` may call back into a
/// device, and only into the interrupt controllers; a power request is noted and acted on later.
pub trait Board {
    /// The time in ticks. It never goes back.
    fn now(&self) -> u64;

    /// Constant, and not zero.
    fn ticks_per_second(&self) -> u64;

    /// Asks for a [`Bus::tick`](crate::Bus::tick) once `now` has reached `deadline`. The board keeps
    /// only the earliest request, and forgets it just before it ticks the bus.
    fn wake_at(&self, deadline: u64);

    /// Asserts or deasserts a global system interrupt. ISA IRQ n is line n, but IRQ 0 is line 2.
    fn set_irq(&self, line: u8, asserted: bool);

    fn send_msi(&self, message: Msi);

    fn request_power(&self, request: PowerRequest);

    /// The PICs' INTR output has changed.
    fn set_intr(&self, _asserted: bool) {}

    /// The guest has changed the IOAPIC's redirection entry for `pin`. No lock is held.
    fn ioapic_entry_changed(&self, _pin: u8) {}

    /// The guest is ending the level-triggered interrupt of `pin`, in any of the ways that there are.
    /// No lock is held, and the pin is sampled again afterwards.
    fn ioapic_pin_ended(&self, _pin: u8) {}

    /// The guest has set its RTC. Only a board whose VM may set the host's clock acts on this.
    fn clock_was_set(&self, _unix_seconds: i64) {}
}
