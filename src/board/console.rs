//! The hypervisor's own lines, on the serial console and the screen.
//!
//! During start-up they go to both. They queue for the serial port, because the boot report takes
//! longer to send than start-up may last. Once VMs run, a multiplexer takes them. In
//! termination they go to both again, without the heap.

use alloc::string::{String, ToString};
use alloc::{collections::VecDeque, vec::Vec};
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_platform::screen::{Display, Screen};
use bulkhead_scenario::{Hypervisor, LogLevel};
use bulkhead_types::HostPhys;
use log::{Level, LevelFilter};
use spin::{Once, mutex::SpinMutex};
use uart_16550::spec::registers::LSR;

use super::serial::{self, Uart};
use crate::cpu::{stop, tsc};
use crate::memory::paging;

const TAG: &[u8] = b"[bulkhead] ";
/// Ends a guest's unfinished line.
const CUT: &[u8] = b"\x1f\r\n";
/// A port that takes no byte for this long is given up.
const SEND_TIMEOUT_MICROS: u64 = 10_000_000;

struct Console {
    /// Whether `open` has decided on `uart` and `screen`.
    is_open: bool,
    uart: Option<Uart>,
    screen: Option<Screen<'static>>,
    backlog: VecDeque<u8>,
    /// Whether the last byte sent was not a line's last.
    mid_line: bool,
    is_ending: bool,
}

/// Only the housekeeper takes this once VMs run. A ticket lock could not be seized in termination.
static CONSOLE: SpinMutex<Console> = SpinMutex::new(Console {
    is_open: false,
    uart: None,
    screen: None,
    backlog: VecDeque::new(),
    mid_line: false,
    is_ending: false,
});
static MULTIPLEXER: Once<&'static dyn Multiplexer> = Once::new();
/// Not in `CONSOLE`, whose lock a VM's CPU must not wait for.
static IS_SCREEN_GIVEN_UP: AtomicBool = AtomicBool::new(false);
/// Those of the boot report, if anybody has asked for them.
static WARNINGS: SpinMutex<Option<Vec<String>>> = SpinMutex::new(None);

/// What shares the port among the log and the guests, once those run.
pub trait Multiplexer: Sync {
    fn log(&self, record: &log::Record);
    /// Sends all that it has queued.
    fn flush(&self);
}

/// Prints the banner, and starts the log. The banner is sent at once, as a sign of life.
pub fn open(uart: Option<Uart>, display: Option<Display>, level: LogLevel) {
    let screen = open_screen(display.unwrap_or(Display::VGA_TEXT));
    let mut console = CONSOLE.lock();
    (console.is_open, console.uart, console.screen) = (true, uart, screen);
    // The boot loader may have left a line unfinished.
    console.send_all(b"\r\n");
    console.line(format_args!("Bulkhead {}", env!("CARGO_PKG_VERSION")));
    console.send_backlog();
    _ = log::set_logger(&Logger);
    log::set_max_level(match level {
        LogLevel::Error => LevelFilter::Error,
        LogLevel::Warn => LevelFilter::Warn,
        LogLevel::Info => LevelFilter::Info,
        LogLevel::Debug => LevelFilter::Debug,
        LogLevel::Trace => LevelFilter::Trace,
    });
}

fn open_screen(display: Display) -> Option<Screen<'static>> {
    let memory = display.memory();
    if memory.start == 0
        || !paging::map_device(HostPhys::new(memory.start), memory.end - memory.start)
    {
        return None;
    }
    let length = (memory.end - memory.start) as usize;
    // SAFETY: this is mapped video memory, which nothing else in the hypervisor refers to.
    let memory = unsafe { core::slice::from_raw_parts_mut(memory.start as *mut u8, length) };
    Screen::new(display, memory)
}

pub fn give_up_screen() {
    IS_SCREEN_GIVEN_UP.store(true, SeqCst);
}

/// Prints a line of the boot report or of termination, whatever the log's level.
pub fn print(line: fmt::Arguments) {
    CONSOLE.lock().line(line);
}

/// Prints a line on the screen alone, which the multiplexer does not reach.
pub fn show(line: &str) {
    stop::halt_if_ended();
    if let Some(screen) = CONSOLE.lock().screen() {
        [TAG, line.as_bytes(), b"\n"].into_iter().for_each(|part| screen.write(part));
    }
}

/// Prints a page in termination. It fills the screen, and nothing is shown there afterwards.
pub(super) fn print_page(page: &str) {
    let mut console = CONSOLE.lock();
    if let Some(screen) = console.screen().take() {
        screen.show_page(page);
    }
    console.line(format_args!("{page}"));
}

/// Keeps a copy of the boot report's warnings, until they are taken.
pub fn keep_warnings() {
    *WARNINGS.lock() = Some(Vec::new());
}

pub fn take_warnings() -> Vec<String> {
    WARNINGS.lock().take().unwrap_or_default()
}

/// From now on the log goes through the multiplexer.
pub fn hand_over(multiplexer: &'static dyn Multiplexer) {
    MULTIPLEXER.call_once(|| multiplexer);
}

/// Sends what the port takes now, and says how much that was.
pub fn write(bytes: &[u8]) -> usize {
    stop::halt_if_ended();
    let mut console = CONSOLE.lock();
    if console.pump() { console.send(bytes) } else { 0 }
}

pub fn read() -> Option<u8> {
    stop::halt_if_ended();
    let mut console = CONSOLE.lock();
    console.pump();
    console.uart.as_mut()?.try_receive_byte().ok()
}

pub(super) fn flush_multiplexer() {
    if let Some(multiplexer) = MULTIPLEXER.get() {
        multiplexer.flush();
    }
}

/// Takes the console for termination, even from a CPU that was stopped while it had it.
///
/// # Safety
/// No other CPU uses the console again.
pub unsafe fn seize() {
    // SAFETY: whoever holds the lock will not go on.
    unsafe { CONSOLE.force_unlock() };
    if !CONSOLE.lock().is_open {
        let settings = Hypervisor::default();
        open(serial::open_any(None, &settings), None, settings.log_level);
    }
    let mut console = CONSOLE.lock();
    console.is_ending = true;
    console.send_backlog();
}

/// Waits until the last byte has left the port, so that a power-off does not cut it short.
pub fn drain() {
    if let Some(uart) = &mut CONSOLE.lock().uart {
        tsc::spin_until(SEND_TIMEOUT_MICROS, || uart.lsr().contains(LSR::TRANSMITTER_EMPTY));
    }
}

impl Console {
    fn screen(&mut self) -> &mut Option<Screen<'static>> {
        if IS_SCREEN_GIVEN_UP.load(SeqCst) {
            self.screen = None;
        }
        &mut self.screen
    }

    fn line(&mut self, line: fmt::Arguments) {
        if self.is_ending && self.mid_line {
            self.send_all(CUT);
        }
        self.put(TAG);
        _ = self.write_fmt(line);
        self.put(b"\r\n");
        self.pump();
    }

    fn put(&mut self, bytes: &[u8]) {
        if let Some(screen) = self.screen() {
            screen.write(bytes);
        }
        if self.is_ending {
            self.send_all(bytes);
        } else {
            self.backlog.extend(bytes);
        }
    }

    fn send(&mut self, bytes: &[u8]) -> usize {
        let uart = self.uart.as_mut();
        let sent = uart.map_or(bytes.len(), |uart| uart.send_bytes(bytes));
        if let Some(&last) = bytes[..sent].last() {
            self.mid_line = last != b'\n';
        }
        sent
    }

    fn send_all(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let progressed = tsc::spin_until(SEND_TIMEOUT_MICROS, || {
                let sent = self.send(bytes);
                bytes = &bytes[sent..];
                sent > 0
            });
            if !progressed {
                self.uart = None;
            }
        }
    }

    /// Sends what the port takes of the backlog, and says whether that was all.
    fn pump(&mut self) -> bool {
        while !self.backlog.is_empty() {
            let mut backlog = core::mem::take(&mut self.backlog);
            let sent = self.send(backlog.as_slices().0);
            backlog.drain(..sent);
            self.backlog = backlog;
            if sent == 0 {
                return false;
            }
        }
        true
    }

    fn send_backlog(&mut self) {
        let mut backlog = core::mem::take(&mut self.backlog);
        self.send_all(backlog.make_contiguous());
        // A stopped CPU may hold the heap's lock, so keep the buffer.
        backlog.clear();
        self.backlog = backlog;
    }
}

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for (index, line) in text.split('\n').enumerate() {
            if index > 0 {
                self.put(b"\r\n");
                self.put(TAG);
            }
            self.put(line.as_bytes());
        }
        Ok(())
    }
}

struct Logger;

impl log::Log for Logger {
    /// Libraries trace every page that they map.
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("bulkhead")
    }

    fn log(&self, record: &log::Record) {
        match MULTIPLEXER.get() {
            _ if !self.enabled(record.metadata()) => {}
            Some(multiplexer) => multiplexer.log(record),
            None => {
                print(*record.args());
                if record.level() == Level::Warn
                    && let Some(warnings) = &mut *WARNINGS.lock()
                {
                    warnings.push(record.args().to_string().trim_start_matches("warning: ").into());
                }
            }
        }
    }

    fn flush(&self) {}
}
