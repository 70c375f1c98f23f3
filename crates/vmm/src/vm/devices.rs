//! The devices that the hypervisor emulates for a VM, outside of PCI, and when they next need a tick.

use alloc::{sync::Arc, vec, vec::Vec};
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_abi::GuestFlags;
use bulkhead_devices::chardev::{self, CharDevice, Mapped};
use bulkhead_devices::{
    self as devices, AcpiPm, Board, Bus, BusError, Chipset, Device, InterruptControllers, Uart,
};
use bulkhead_hal::NEVER;
use bulkhead_scenario::{self as scenario, DeviceKind, FarEnd};
use bulkhead_types::sync::{AtomicBool, AtomicU64};
use bulkhead_types::{IoRange, PAGE_SIZE, task::yield_now};

use crate::config::VmConfig;
use crate::console::Channel;
use crate::lapic;
use crate::percpu::Kick;
use crate::vcpu_shared::VectorSet;

pub struct Devices {
    pub bus: Bus,
    pub controllers: InterruptControllers,
    pub(crate) console: Arc<Channel>,
    console_uart: Option<Arc<Uart>>,
    power: Option<Arc<AcpiPm>>,
    /// The next tick presses the power button, so that no other CPU takes that device's lock.
    is_button_due: AtomicBool,
    /// The physical CPU that ticks them.
    pub(crate) timer_cpu: usize,
    timer_kick: &'static Kick,
    deadline: AtomicU64,
    /// That CPU has been kicked for an earlier deadline, and has yet to read it.
    has_news: AtomicBool,
    /// Level-triggered vectors that went to a real APIC, whose EOI the hypervisor will not see.
    unseen_eois: VectorSet,
}

impl Devices {
    /// A post-launched VM has no `chipset` here, because its device model provides that.
    pub(super) async fn new(
        config: &VmConfig,
        chipset: Option<Chipset>,
        console: Arc<Channel>,
        others: Vec<Arc<dyn Device>>,
        (timer_cpu, timer_kick): (usize, &'static Kick),
    ) -> Result<Self, BusError> {
        let (mut bus, controllers) = (Bus::default(), InterruptControllers::default());
        let mut devices: Vec<Arc<dyn Device>> =
            vec![controllers.ioapic.clone(), controllers.pic.clone()];
        let power = chipset.as_ref().map(|chipset| chipset.power.clone());
        devices.extend(chipset.into_iter().flat_map(Chipset::into_devices));
        yield_now().await;
        let mut console_uart = None;
        for settings in uarts(config) {
            let far_end: Option<Arc<dyn CharDevice>> = match settings.far_end {
                FarEnd::Console => Some(console.clone()),
                FarEnd::Null => chardev::by_name("null"),
                FarEnd::Zero => chardev::by_name("zero"),
            };
            let Some(far_end) = far_end else { continue };
            let uart = Arc::new(Uart::new(settings.port, settings.irq, far_end));
            if settings.far_end == FarEnd::Console {
                console_uart = Some(uart.clone());
            }
            devices.push(uart);
            yield_now().await;
        }
        let listed = config.settings.devices.iter().filter_map(listed_device);
        for device in devices.into_iter().chain(listed).chain(others) {
            bus.add(device)?;
            yield_now().await;
        }
        Ok(Self {
            bus,
            controllers,
            console,
            console_uart,
            power,
            is_button_due: AtomicBool::new(false),
            timer_cpu,
            timer_kick,
            deadline: AtomicU64::new(NEVER),
            has_news: AtomicBool::new(false),
            unseen_eois: VectorSet::default(),
        })
    }

    /// Whether a range covers a device here or the local APIC, and so must stay unmapped.
    pub(super) fn emulate_any_of(&self, range: IoRange) -> bool {
        let local_apic = IoRange::mmio(lapic::DEFAULT_BASE, PAGE_SIZE as u64);
        self.bus
            .windows()
            .map(|(_, window)| window)
            .chain([local_apic])
            .any(|it| it.overlaps(range))
    }

    #[inline]
    pub(crate) fn deadline(&self) -> u64 {
        self.deadline.load(SeqCst)
    }

    /// For the CPU that ticks them, which is kicked if the deadline moves up after this.
    #[inline]
    pub(crate) fn watch_deadline(&self) -> u64 {
        if self.has_news.load(SeqCst) {
            self.has_news.store(false, SeqCst);
        }
        self.deadline()
    }

    /// Likewise, while that CPU does not want to be kicked again: news counts as due.
    pub(crate) fn deadline_or_news(&self) -> u64 {
        if self.has_news.load(SeqCst) { 0 } else { self.deadline() }
    }

    /// Asks for a tick at `deadline` or before.
    pub(super) fn tick_by(&self, deadline: u64) {
        // Mostly an earlier one is set, and a load costs far less than an update.
        if deadline >= self.deadline() {
            return;
        }
        let previous = self.deadline.fetch_min(deadline, SeqCst);
        if deadline < previous && !self.has_news.swap(true, SeqCst) {
            self.timer_kick.send();
        }
    }

    pub(super) fn clear_deadline(&self) {
        self.deadline.store(NEVER, SeqCst);
    }

    /// Has the next tick send the IOAPIC an EOI of this vector.
    pub(super) fn assume_eoi(&self, vector: u8) {
        self.unseen_eois.insert(vector);
    }

    /// A post-launched VM's button is its device model's.
    pub fn press_power_button(&self) {
        self.is_button_due.store(true, SeqCst);
        self.tick_by(0);
    }

    pub(super) fn tick(&self, board: &dyn Board) {
        if self.is_button_due.load(SeqCst) {
            self.is_button_due.store(false, SeqCst);
            self.power.iter().for_each(|power| power.press_power_button(board));
        }
        for vector in self.unseen_eois.drain() {
            self.controllers.ioapic.end_of_interrupt(board, vector);
        }
        self.bus.tick(board);
    }

    /// How much of the guest's output the console has yet to make room for.
    pub(crate) fn console_backlog(&self) -> usize {
        self.console_uart.as_ref().map_or(0, |uart| uart.backlog())
    }

    /// Returns whether all that the guest wrote has reached the multiplexer.
    pub(super) fn drain_console(&self, board: &dyn Board) -> bool {
        if let Some(uart) = &self.console_uart {
            uart.tick(board);
        }
        self.console_uart.as_ref().is_none_or(|uart| uart.is_drained()) && self.console.is_drained()
    }
}

/// The VM's COM ports other than links.
fn uarts(config: &VmConfig) -> Vec<scenario::Uart> {
    let mut uarts = config.settings.uarts();
    let (port, irq) = scenario::COM_PORTS[0];
    let is_free = uarts.iter().all(|uart| uart.port != port && uart.far_end != FarEnd::Console);
    if config.flags.contains(GuestFlags::HYPERVISOR_CONSOLE) && is_free {
        uarts.push(scenario::Uart { port, irq, far_end: FarEnd::Console });
    }
    uarts
}

fn listed_device(device: &scenario::Device) -> Option<Arc<dyn Device>> {
    let window = device.window()?;
    Some(match device.kind {
        DeviceKind::Null => Arc::new(Mapped::new(window, chardev::by_name("null")?)),
        DeviceKind::Zero => Arc::new(Mapped::new(window, chardev::by_name("zero")?)),
        DeviceKind::Exit => Arc::new(devices::Exit::new(window)),
        DeviceKind::Watchdog => {
            Arc::new(devices::Watchdog::new(window, device.timeout_ms.unwrap_or(0)))
        }
        DeviceKind::IrqLines => Arc::new(devices::IrqTest::new(window)),
        DeviceKind::Uart => return None,
    })
}
