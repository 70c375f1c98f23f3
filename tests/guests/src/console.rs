//! COM1, polled.

use core::fmt::{self, Write};

use spin::Mutex;

use crate::cpu::{inb, outb};

/// A 16550A, by its first port.
#[derive(Clone, Copy)]
pub struct Serial(pub u16);

pub const COM1: Serial = Serial(0x3f8);

const LINE_STATUS: u16 = 5;
const DATA_READY: u8 = 1 << 0;
const HOLDING_REGISTER_EMPTY: u8 = 1 << 5;

impl Serial {
    pub fn send(self, byte: u8) {
        while inb(self.0 + LINE_STATUS) & HOLDING_REGISTER_EMPTY == 0 {}
        outb(self.0, byte);
    }

    /// Says whether the transmitter had room.
    pub fn try_send(self, byte: u8) -> bool {
        let has_room = inb(self.0 + LINE_STATUS) & HOLDING_REGISTER_EMPTY != 0;
        if has_room {
            outb(self.0, byte);
        }
        has_room
    }

    pub fn try_receive(self) -> Option<u8> {
        (inb(self.0 + LINE_STATUS) & DATA_READY != 0).then(|| inb(self.0))
    }

    pub fn receive(self) -> u8 {
        loop {
            if let Some(byte) = self.try_receive() {
                return byte;
            }
            // On QEMU's one thread, the other CPUs would else wait 100 ms for each of their turns.
            core::hint::spin_loop();
        }
    }
}

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(|byte| self.send(byte));
        Ok(())
    }
}

static CONSOLE: Mutex<Serial> = Mutex::new(COM1);

#[doc(hidden)]
pub fn print_line(line: fmt::Arguments) {
    _ = writeln!(CONSOLE.lock(), "{line}");
}

/// Prints a whole line at a time. It takes a lock, so it is not for interrupt handlers.
#[macro_export]
macro_rules! println {
    ($($format:tt)*) => { $crate::console::print_line(format_args!($($format)*)) };
}
