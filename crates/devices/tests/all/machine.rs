//! A PC with every device, whose time moves only when a test says so.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use bulkhead_devices::chardev::{self, Attributes, CharDevice, Mapped};
use bulkhead_devices::*;

/// A tick is a nanosecond.
pub const MICROSECOND: u64 = 1000;
pub const MILLISECOND: u64 = 1000 * MICROSECOND;
pub const SECOND: u64 = 1000 * MILLISECOND;

/// Wednesday 28 February 2024, 23:59:58.
pub const BOOT_TIME: i64 = 1_709_164_798;
pub const CABLE_CAPACITY: usize = 64;

pub const EXIT: u16 = 0xf4;
pub const WATCHDOG: u16 = 0x440;
pub const WATCHDOG_ARMED_BY_GUEST: u16 = 0x448;
pub const WATCHDOG_MS: u32 = 500;
pub const IRQ_TEST: u16 = 0x2000;
pub const ZERO: u64 = 0xd000_0000;
pub const NULL: u16 = 0x2e0;

/// A far end with a small queue in each direction.
pub struct Cable {
    pub to_guest: ByteQueue,
    pub from_guest: ByteQueue,
}

impl CharDevice for Cable {
    fn attributes(&self) -> Attributes {
        Attributes { name: "cable", size: 0 }
    }

    fn read_at(&self, _offset: u64, buffer: &mut [u8]) -> usize {
        self.to_guest.pop(buffer)
    }

    fn write_at(&self, _offset: u64, bytes: &[u8]) -> usize {
        self.from_guest.push(bytes)
    }
}

/// What the devices have told the board.
#[derive(Default)]
pub struct Heard {
    pub lines: u64,
    /// The time and the line of each rise.
    pub rises: Vec<(u64, u8)>,
    pub messages: Vec<Msi>,
    pub power: Vec<PowerRequest>,
    pub intr: bool,
    pub changed_pins: Vec<u8>,
    pub ended_pins: Vec<u8>,
    pub clock_settings: Vec<i64>,
}

pub struct Machine {
    pub bus: Bus,
    pub controllers: InterruptControllers,
    pub acpi: Arc<AcpiPm>,
    /// The far end of COM1, and of COM4, which has flow control. COM2 has `zero` and COM3 `null`.
    pub cables: [Arc<Cable>; 2],
    pub now: Cell<u64>,
    pub wake: Cell<Option<u64>>,
    pub heard: RefCell<Heard>,
}

impl Machine {
    pub fn new() -> Self {
        let (controllers, acpi) = (InterruptControllers::default(), Arc::new(AcpiPm::default()));
        let cables = [(); 2].map(|()| {
            Arc::new(Cable {
                to_guest: ByteQueue::new(CABLE_CAPACITY),
                from_guest: ByteQueue::new(CABLE_CAPACITY),
            })
        });
        let built_in = |name| chardev::by_name(name).unwrap();
        let devices: [Arc<dyn Device>; _] = [
            controllers.ioapic.clone(),
            controllers.pic.clone(),
            acpi.clone(),
            Arc::new(Pit::default()),
            Arc::new(Rtc::new(BOOT_TIME, 0)),
            Arc::new(Uart::new(0x3f8, 4, cables[0].clone())),
            Arc::new(Uart::new(0x2f8, 3, built_in("zero"))),
            Arc::new(Uart::new(0x3e8, 4, built_in("null"))),
            Arc::new(Uart::new(0x2e8, 3, cables[1].clone()).with_flow_control()),
            Arc::new(ResetPorts::default()),
            Arc::new(Exit::new(IoRange::ports(EXIT, 1))),
            Arc::new(Watchdog::new(IoRange::ports(WATCHDOG, 8), WATCHDOG_MS)),
            Arc::new(Watchdog::new(IoRange::ports(WATCHDOG_ARMED_BY_GUEST, 8), 0)),
            Arc::new(IrqTest::new(IoRange::ports(IRQ_TEST, IoApic::PINS.into()))),
            Arc::new(Mapped::new(IoRange::mmio(ZERO, 0x1000), built_in("zero"))),
            Arc::new(Mapped::new(IoRange::ports(NULL, 4), built_in("null"))),
        ];
        let mut bus = Bus::default();
        devices.into_iter().for_each(|device| bus.add(device).unwrap());
        Self {
            bus,
            controllers,
            acpi,
            cables,
            now: Cell::new(0),
            wake: Cell::new(None),
            heard: RefCell::default(),
        }
    }

    pub fn port_in(&self, port: u16, width: Width) -> u64 {
        self.bus.read(self, Space::Port, port.into(), width).expect("a claimed port")
    }

    pub fn port_out(&self, port: u16, width: Width, value: u64) {
        assert!(self.bus.write(self, Space::Port, port.into(), width, value));
    }

    pub fn inb(&self, port: u16) -> u8 {
        self.port_in(port, Width::Byte) as u8
    }

    pub fn outb(&self, port: u16, value: u8) {
        self.port_out(port, Width::Byte, value.into());
    }

    /// Lets time pass, ticking the bus exactly when asked to. Returns how often that was.
    pub fn pass(&self, ticks: u64) -> u64 {
        let (end, mut wakes) = (self.now.get() + ticks, 0);
        while let Some(due) = self.wake.get().filter(|&due| due <= end) {
            self.now.set(due.max(self.now.get()));
            self.tick();
            wakes += 1;
        }
        self.now.set(end);
        wakes
    }

    pub fn tick(&self) {
        self.wake.set(None);
        self.bus.tick(self);
        assert!(
            self.wake.get().is_none_or(|due| due > self.now.get()),
            "a tick left work that is due"
        );
    }

    pub fn line(&self, line: u8) -> bool {
        self.heard.borrow().lines & 1 << line != 0
    }

    /// The times at which `line` has risen.
    pub fn rises(&self, line: u8) -> Vec<u64> {
        self.heard.borrow().rises.iter().filter(|rise| rise.1 == line).map(|rise| rise.0).collect()
    }
}

impl Board for Machine {
    fn now(&self) -> u64 {
        self.now.get()
    }

    fn ticks_per_second(&self) -> u64 {
        SECOND
    }

    fn wake_at(&self, deadline: u64) {
        self.wake.set(Some(self.wake.get().map_or(deadline, |other| other.min(deadline))));
    }

    fn set_irq(&self, line: u8, asserted: bool) {
        let bit = 1u64.unbounded_shl(line.into());
        let mut heard = self.heard.borrow_mut();
        if asserted && heard.lines & bit == 0 {
            heard.rises.push((self.now(), line));
        }
        heard.lines = if asserted { heard.lines | bit } else { heard.lines & !bit };
        drop(heard);
        self.controllers.set_irq(self, line, asserted);
    }

    fn send_msi(&self, message: Msi) {
        self.heard.borrow_mut().messages.push(message);
    }

    fn request_power(&self, request: PowerRequest) {
        self.heard.borrow_mut().power.push(request);
    }

    fn set_intr(&self, asserted: bool) {
        self.heard.borrow_mut().intr = asserted;
    }

    fn ioapic_entry_changed(&self, pin: u8) {
        self.heard.borrow_mut().changed_pins.push(pin);
    }

    fn ioapic_pin_ended(&self, pin: u8) {
        self.heard.borrow_mut().ended_pins.push(pin);
    }

    fn clock_was_set(&self, unix_seconds: i64) {
        self.heard.borrow_mut().clock_settings.push(unix_seconds);
    }
}
