//! An interrupt controller whose lines can be masked without waiting for its lock.
//!
//! An IOAPIC has one window for all its registers, so VMs share a lock for it. A critical VM must not
//! wait for that in an interrupt. It posts its change instead, and whoever holds the lock makes it.

use core::sync::atomic::Ordering::SeqCst;

use bulkhead_types::sync::{AtomicBool, AtomicU64, fence};
use spin::Mutex;

/// The most pins that an IOAPIC can have.
const PINS: usize = 256;

pub trait MaskRegisters {
    fn set_masked(&mut self, pin: u8, masked: bool);
}

pub struct LineMasks<Chip> {
    chip: Mutex<Chip>,
    /// A bit for each pin whose entry in `wanted` has yet to reach the chip.
    posted: [AtomicU64; PINS / 64],
    wanted: [AtomicBool; PINS],
}

impl<Chip: MaskRegisters> LineMasks<Chip> {
    pub fn new(chip: Chip) -> Self {
        let wanted = core::array::from_fn(|_| AtomicBool::new(true));
        Self { chip: Mutex::new(chip), posted: Default::default(), wanted }
    }

    /// Waits for the chip. It has all that was posted before.
    pub fn with<T>(&self, access: impl FnOnce(&mut Chip) -> T) -> T {
        let mut chip = self.chip.lock();
        self.apply_posted(&mut chip);
        let result = access(&mut chip);
        drop(chip);
        self.apply_if_free();
        result
    }

    /// Never waits. If another CPU has the chip, that one makes the change when it is done.
    pub fn post(&self, pin: u8, masked: bool) {
        self.wanted[usize::from(pin)].store(masked, SeqCst);
        self.posted[usize::from(pin / 64)].fetch_or(1 << (pin % 64), SeqCst);
        self.apply_if_free();
    }

    fn apply_if_free(&self) {
        loop {
            // Either the holder sees what was posted, or the poster sees that the lock is free.
            fence(SeqCst);
            if self.posted.iter().all(|pins| pins.load(SeqCst) == 0) {
                return;
            }
            let Some(mut chip) = self.chip.try_lock() else { return };
            self.apply_posted(&mut chip);
        }
    }

    fn apply_posted(&self, chip: &mut Chip) {
        for (word, posted) in self.posted.iter().enumerate().filter(|(_, it)| it.load(SeqCst) != 0)
        {
            let mut pins = posted.swap(0, SeqCst);
            while pins != 0 {
                let pin = word * 64 + pins.trailing_zeros() as usize;
                chip.set_masked(pin as u8, self.wanted[pin].load(SeqCst));
                pins &= pins - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl MaskRegisters for [bool; PINS] {
        fn set_masked(&mut self, pin: u8, masked: bool) {
            self[usize::from(pin)] = masked;
        }
    }

    #[test]
    fn a_change_that_is_posted_while_the_chip_is_in_use_waits_for_nobody_and_is_made_by_the_user() {
        let masks = LineMasks::new([false; PINS]);
        masks.with(|chip| {
            masks.post(3, true);
            masks.post(200, true);
            masks.post(3, false);
            masks.post(4, true);
            assert_eq!(*chip, [false; PINS]);
        });
        let chip = masks.chip.lock();
        assert!((0..PINS).filter(|&pin| chip[pin]).eq([4, 200]));
    }
}
