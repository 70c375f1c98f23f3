//! The two 8259s, which the hypervisor only silences.

use core::ops::Range;

use super::FIRST_INTERRUPT;
use crate::cpu::port::Port;

/// Even with every line masked, some AMD boards deliver a spurious IRQ 7 or 15, to any CPU. At the
/// vectors that a BIOS leaves, IRQ 7 would look like an exception.
pub const VECTORS: Range<u8> = FIRST_INTERRUPT..FIRST_INTERRUPT + 16;

const ICW1_START_WITH_ICW4: u8 = 0x11;
const ICW4_8086_MODE: u8 = 0x01;
const CASCADE_LINE: u8 = 2;

/// Moves their vectors, and masks every line.
pub fn silence() {
    let master = (0x20, VECTORS.start, 1 << CASCADE_LINE);
    let slave = (0xa0, VECTORS.start + 8, CASCADE_LINE);
    for (base, icw2, icw3) in [master, slave] {
        // SAFETY: the PICs do no DMA.
        let [command, data] = unsafe { [Port::new(base), Port::new(base + 1)] };
        data.write(u8::MAX);
        command.write(ICW1_START_WITH_ICW4);
        // ICW1 has cleared the mask.
        [icw2, icw3, ICW4_8086_MODE, u8::MAX].into_iter().for_each(|word| data.write(word));
    }
}
