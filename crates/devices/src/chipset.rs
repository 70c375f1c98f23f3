//! The timers and the power and reset registers that every PC has.

use alloc::sync::Arc;

use crate::{AcpiPm, Device, Pit, ResetPorts, Rtc};

/// The hypervisor gives this to a VM that starts at boot, and the device model to any other.
pub struct Chipset {
    pub power: Arc<AcpiPm>,
    rtc: Arc<Rtc>,
}

impl Chipset {
    /// Its clock reads `unix_seconds` when the board's time is `now`.
    pub fn new(unix_seconds: i64, now: u64) -> Self {
        Self { power: Arc::default(), rtc: Arc::new(Rtc::new(unix_seconds, now)) }
    }

    /// What goes on the bus.
    pub fn into_devices(self) -> [Arc<dyn Device>; 4] {
        [Arc::new(Pit::default()), self.rtc, self.power, Arc::new(ResetPorts::default())]
    }
}
