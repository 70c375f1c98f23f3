//! The machine as the device model's devices see it: time, interrupts and power.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use bulkhead_abi::{IrqLine, LineOperation};
use bulkhead_devices::{Board, Msi, PowerRequest};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::signal::Signal;

use crate::sys::driver::{Call, Driver};

/// A guest can program any number of different MSIs. Only this many get an irqfd.
const MAX_IRQFDS: usize = 128;
/// Nor can it fill the log.
const MAX_WARNINGS: usize = 16;
const MSI_ADDRESS_BITS: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShutdownReason {
    PowerOff,
    Signal(Signal),
}

/// Why the VM must stop running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Reboot,
    End(ShutdownReason),
}

/// Its ticks are nanoseconds.
pub struct VmBoard {
    name: String,
    pub driver: Arc<dyn Driver>,
    epoch: Instant,
    deadline: Mutex<Option<u64>>,
    deadline_moved: Condvar,
    order: Mutex<Option<Order>>,
    irqfds: Mutex<HashMap<(u64, u32), EventFd>>,
    warnings: AtomicUsize,
}

impl VmBoard {
    pub fn new(name: &str, driver: Arc<dyn Driver>) -> Self {
        Self {
            name: name.into(),
            driver,
            epoch: Instant::now(),
            deadline: Mutex::default(),
            deadline_moved: Condvar::new(),
            order: Mutex::default(),
            irqfds: Mutex::default(),
            warnings: AtomicUsize::new(0),
        }
    }

    /// An order to end outranks one to reboot.
    pub fn give_order(&self, order: Order) {
        let mut standing = self.order.lock().unwrap();
        if !matches!(*standing, Some(Order::End(_))) {
            *standing = Some(order);
        }
    }

    pub fn take_order(&self) -> Option<Order> {
        self.order.lock().unwrap().take()
    }

    /// Returns once the time that a device asked for has come.
    pub fn sleep(&self) {
        let mut deadline = self.deadline.lock().unwrap();
        loop {
            deadline = match deadline.map(|deadline| deadline.saturating_sub(self.now())) {
                Some(0) => return *deadline = None,
                Some(left) => {
                    self.deadline_moved
                        .wait_timeout(deadline, Duration::from_nanos(left))
                        .unwrap()
                        .0
                }
                None => self.deadline_moved.wait(deadline).unwrap(),
            };
        }
    }

    pub fn say(&self, message: impl Display) {
        crate::say(format_args!("{}: {message:#}", self.name));
    }

    /// Reports something that the guest can cause at will.
    pub fn warn(&self, message: impl Display) {
        match self.warnings.fetch_add(1, Relaxed) {
            MAX_WARNINGS => self.say("further warnings are not shown"),
            count if count < MAX_WARNINGS => self.say(message),
            _ => {}
        }
    }

    pub fn warn_of(&self, result: Result<()>) {
        result.unwrap_or_else(|error| self.warn(error));
    }

    fn inject(&self, Msi { address, data }: Msi) -> Result<()> {
        let mut irqfds = self.irqfds.lock().unwrap();
        if let Some(irqfd) = irqfds.get(&(address, data)) {
            return Ok(irqfd.write(1).map(drop)?);
        }
        // An irqfd cannot report a refusal, so an MSI gets one only after a hypercall has delivered it.
        let message = bulkhead_abi::Msi { address, data: data.into() };
        self.driver.call(Call::InjectMsi(message))?;
        if irqfds.len() < MAX_IRQFDS {
            let irqfd = EventFd::from_flags(EfdFlags::EFD_NONBLOCK)?;
            self.driver.call(Call::BindIrqfd(&irqfd, message))?;
            irqfds.insert((address, data), irqfd);
        }
        Ok(())
    }
}

impl Board for VmBoard {
    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    fn ticks_per_second(&self) -> u64 {
        Duration::from_secs(1).as_nanos() as u64
    }

    fn wake_at(&self, time: u64) {
        let mut deadline = self.deadline.lock().unwrap();
        if deadline.is_none_or(|deadline| time < deadline) {
            *deadline = Some(time);
            self.deadline_moved.notify_one();
        }
    }

    fn set_irq(&self, line: u8, asserted: bool) {
        let operation = if asserted { LineOperation::High } else { LineOperation::Low };
        match self.driver.ioctl(Call::SetLine(IrqLine { gsi: line.into(), operation })) {
            // A VM that outranks the Service VM takes no interrupts from it, by design.
            Err(error) if error.raw_os_error() != Some(libc::EPERM) => {
                self.warn(format_args!("cannot drive interrupt line {line}: {error}"))
            }
            _ => {}
        }
    }

    fn send_msi(&self, message: Msi) {
        if message.address >> MSI_ADDRESS_BITS == Msi::ADDRESS_BASE >> MSI_ADDRESS_BITS {
            self.warn_of(self.inject(message));
        }
    }

    fn request_power(&self, request: PowerRequest) {
        self.give_order(match request {
            PowerRequest::Reset | PowerRequest::WatchdogExpired => Order::Reboot,
            PowerRequest::Off | PowerRequest::Exit(_) => Order::End(ShutdownReason::PowerOff),
        });
    }
}
