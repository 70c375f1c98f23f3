//! A virtio device as a PCI function: section 4.1 of the virtio specification.
//!
//! A worker holds its ring's lock while it takes the state's, so nothing here waits for a ring
//! while it holds the state.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{mem, thread};

use anyhow::{Error, Result};
use bulkhead_devices::pci::registers::{INTERRUPT_LINE, INTERRUPT_PIN, STATUS, capability};
use bulkhead_devices::pci::{
    Bar, BarAllocator, BarKind, Command, ConfigSpace, Identity, Msix, PciFunction,
};
use bulkhead_devices::{Board, Width};
use bulkhead_loader::IntxRoute;
use nix::sys::eventfd::{EfdFlags, EventFd};
use virtio_bindings::virtio_config::*;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_queue::{Queue, QueueT};
use zerocopy::IntoBytes;

use super::common::{self, Common};
use super::{Description, Device, feature_bits};
use crate::board::VmBoard;
use crate::sys::Ram;
use crate::sys::driver::Call;

const VENDOR: u16 = 0x1af4;
const FIRST_DEVICE_ID: u16 = 0x1040;

const REGISTERS_BAR: usize = 0;
const MSIX_BAR: usize = 1;

/// Each structure has a page of the BAR, and its capability's type is the page's number plus one.
const PAGE: u64 = 0x1000;
const COMMON: u64 = 0;
const NOTIFY: u64 = 1;
const ISR: u64 = 2;
const DEVICE_CONFIG: u64 = 3;
/// The capability through which configuration space reaches the BAR, and its fields.
const WINDOW_TYPE: u8 = 5;
const WINDOW_BAR: u16 = 4;
const WINDOW_OFFSET: u16 = 8;
const WINDOW_LENGTH: u16 = 12;
const WINDOW_DATA: u16 = 16;

const NOTIFY_STRIDE: u64 = 4;
const ISR_QUEUE: u8 = 1 << 0;
const ISR_CONFIG: u8 = 1 << 1;

const FEATURES_OK: u8 = VIRTIO_CONFIG_S_FEATURES_OK as u8;
const DRIVER_OK: u8 = VIRTIO_CONFIG_S_DRIVER_OK as u8;
const NEEDS_RESET: u8 = VIRTIO_CONFIG_S_NEEDS_RESET as u8;

pub(super) struct Ring {
    /// `Some` while the queue is in use.
    pub queue: Mutex<Option<Queue>>,
    pub kick: EventFd,
}

struct State {
    common: Common,
    isr: u8,
    line_is_asserted: bool,
    /// The address of the BAR at which the kicks are bound as ioeventfds.
    kicks_bound_at: Option<u64>,
}

pub struct VirtioPci {
    pub(super) device: Box<dyn Device>,
    pub(super) ram: Arc<Ram>,
    pub(super) rings: Vec<Ring>,
    pub(super) is_running: AtomicBool,
    description: Description,
    board: Arc<VmBoard>,
    config: ConfigSpace,
    msix: Msix,
    window: u16,
    line: u8,
    state: Mutex<State>,
}

impl VirtioPci {
    pub fn start(
        device: Box<dyn Device>,
        board: Arc<VmBoard>,
        ram: Arc<Ram>,
        intx: IntxRoute,
        bars: &mut BarAllocator,
    ) -> Result<Arc<Self>> {
        let description = device.describe();
        let (mut config, window) = config_space(&description, intx);
        let msix = Msix::add(&mut config, description.queues + 1, MSIX_BAR);
        bars.assign(&mut config)?;

        let transport = feature_bits(&[
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_RING_F_INDIRECT_DESC,
        ]);
        let common = Common::new(description.features | transport, description.queues);
        let ring =
            |_| Ok(Ring { queue: None.into(), kick: EventFd::from_flags(EfdFlags::EFD_NONBLOCK)? });
        let function = Arc::new(Self {
            device,
            ram,
            rings: (0..description.queues).map(ring).collect::<Result<_>>()?,
            is_running: false.into(),
            description,
            board,
            config,
            msix,
            window,
            line: intx.gsi as u8,
            state: State { common, isr: 0, line_is_asserted: false, kicks_bound_at: None }.into(),
        });
        for index in 0..function.rings.len() {
            let function = function.clone();
            thread::Builder::new()
                .name(format!("{}/{index}", function.kind()))
                .spawn(move || function.work(index))?;
        }
        Ok(function)
    }

    fn set_status(&self, mut status: u8) {
        if status == 0 {
            return self.reset(&*self.board);
        }
        let common = &mut self.state.lock().unwrap().common;
        let is_acceptable = common.accepted & !common.offered == 0
            && common.accepted & 1 << VIRTIO_F_VERSION_1 != 0;
        if !is_acceptable {
            status &= !(FEATURES_OK | DRIVER_OK);
        }
        common.status |= status & !NEEDS_RESET;
    }

    /// Starts the queues, if the driver has just become ready.
    fn activate(&self) -> Result<()> {
        let state = self.state.lock().unwrap();
        if state.common.status & (DRIVER_OK | NEEDS_RESET) != DRIVER_OK
            || self.is_running.load(SeqCst)
        {
            return Ok(());
        }
        let (features, setups) = (state.common.accepted, state.common.queues.clone());
        drop(state);
        self.device.activate(features)?;
        for (ring, setup) in self.rings.iter().zip(setups).filter(|(_, setup)| setup.enabled == 1) {
            let mut queue = setup.build(&self.ram)?;
            queue.set_event_idx(features & 1 << VIRTIO_RING_F_EVENT_IDX != 0);
            *ring.queue.lock().unwrap() = Some(queue);
        }
        self.is_running.store(true, SeqCst);
        self.bind_kicks();
        self.rings.iter().for_each(|ring| _ = ring.kick.write(1));
        Ok(())
    }

    /// Stops the device until the driver resets it.
    pub(super) fn fail(&self, cause: &Error) {
        self.board.warn(format_args!("{} has stopped: {cause:#}", self.kind()));
        let mut state = self.state.lock().unwrap();
        state.common.status |= NEEDS_RESET;
        self.is_running.store(false, SeqCst);
        let vector = state.common.config_vector;
        self.interrupt(&mut state, ISR_CONFIG, vector);
    }

    pub(super) fn signal_queue(&self, index: usize) {
        let mut state = self.state.lock().unwrap();
        let vector = state.common.queues[index].vector;
        self.interrupt(&mut state, ISR_QUEUE, vector);
    }

    fn interrupt(&self, state: &mut State, cause: u8, vector: u16) {
        state.isr |= cause;
        self.msix.signal(&self.config, &*self.board, vector);
        self.drive_line(state);
    }

    fn drive_line(&self, state: &mut State) {
        let is_silenced = self.msix.is_enabled(&self.config)
            || self.config.command().contains(Command::INTX_DISABLE);
        let asserted = state.isr != 0 && !is_silenced;
        if mem::replace(&mut state.line_is_asserted, asserted) != asserted {
            self.board.set_irq(self.line, asserted);
        }
    }

    /// Keeps the ioeventfds where the BAR is. A kick that has none comes as a request, and works too.
    fn bind_kicks(&self) {
        let wanted = self
            .config
            .decoded(REGISTERS_BAR)
            .filter(|_| self.is_running.load(SeqCst))
            .map(|bar| bar.start);
        let present = mem::replace(&mut self.state.lock().unwrap().kicks_bound_at, wanted);
        for (base, bound) in [(present, false), (wanted, true)] {
            let Some(base) = base.filter(|_| present != wanted) else {
                continue;
            };
            for (index, ring) in (0..).zip(&self.rings) {
                let address = base + NOTIFY * PAGE + index * NOTIFY_STRIDE;
                self.board.warn_of(self.board.driver.call(Call::Ioeventfd {
                    event: &ring.kick,
                    address,
                    bound,
                }));
            }
        }
    }

    /// The access to the BAR that one to configuration space at `offset` stands for.
    fn through_window(&self, offset: u16) -> Option<(u64, Width)> {
        let field = |field, width| self.config.read(self.window + field, width);
        let is_data = offset == self.window + WINDOW_DATA
            && field(WINDOW_BAR, Width::Byte) == REGISTERS_BAR as u32;
        let width = Width::from_bytes(field(WINDOW_LENGTH, Width::Dword) as usize)?;
        is_data.then(|| (field(WINDOW_OFFSET, Width::Dword).into(), width))
    }
}

/// Also gives the offset of the window's capability.
fn config_space(description: &Description, intx: IntxRoute) -> (ConfigSpace, u16) {
    let device = FIRST_DEVICE_ID + description.id as u16;
    let mut config = ConfigSpace::new(Identity {
        vendor: VENDOR,
        device,
        class: description.pci_class,
        revision: 1,
        subsystem_vendor: VENDOR,
        subsystem: device,
    });
    config.define(INTERRUPT_PIN, Width::Byte, u32::from(intx.pin) + 1, 0);
    config.define(INTERRUPT_LINE, Width::Byte, intx.gsi, u32::MAX);
    config.add_bar(REGISTERS_BAR, Bar::new(BarKind::Memory32, 4 * PAGE));

    let mut add = |kind: u8, offset: u64, length: usize| {
        // The last field is the stride of the kicks, or the window's data. The others ignore it.
        let fields = [REGISTERS_BAR as u32, offset as u32, length as u32, NOTIFY_STRIDE as u32];
        let size = 4 + size_of_val(&fields) as u8;
        config.add_capability(
            capability::VENDOR_SPECIFIC,
            &[&[size, kind], fields.as_bytes()].concat(),
        )
    };
    let kicks = usize::from(description.queues) * NOTIFY_STRIDE as usize;
    for (page, length) in [
        (COMMON, common::SIZE),
        (NOTIFY, kicks),
        (ISR, 1),
        (DEVICE_CONFIG, description.config.len()),
    ] {
        if length != 0 {
            add(page as u8 + 1, page * PAGE, length);
        }
    }
    let window = add(WINDOW_TYPE, 0, 0);
    config.define(window + WINDOW_BAR, Width::Byte, 0, u32::MAX);
    for field in [WINDOW_OFFSET, WINDOW_LENGTH, WINDOW_DATA] {
        config.define(window + field, Width::Dword, 0, u32::MAX);
    }
    (config, window)
}

fn read_field(structure: &[u8], offset: usize) -> u64 {
    let bytes = structure.iter().skip(offset).take(size_of::<u64>());
    bytes.rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

impl PciFunction for VirtioPci {
    fn kind(&self) -> &'static str {
        self.description.kind
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }

    fn msix(&self) -> Option<&Msix> {
        Some(&self.msix)
    }

    fn read_config(&self, board: &dyn Board, offset: u16, width: Width) -> u32 {
        match self.through_window(offset) {
            Some((offset, width)) => {
                (self.read_bar(board, REGISTERS_BAR, offset, width) & width.mask()) as u32
            }
            None if (offset..offset + width as u16).contains(&STATUS) => {
                const INTERRUPT_STATUS: u32 = 1 << 3;
                let is_pending =
                    self.state.lock().unwrap().isr != 0 && !self.msix.is_enabled(&self.config);
                let status = if is_pending { INTERRUPT_STATUS } else { 0 };
                self.config.read(offset, width) | status << (8 * (STATUS - offset))
            }
            None => self.config.read(offset, width),
        }
    }

    fn write_config(&self, board: &dyn Board, offset: u16, width: Width, value: u32) {
        self.config.write(offset, width, value);
        if let Some((offset, width)) = self.through_window(offset) {
            self.write_bar(board, REGISTERS_BAR, offset, width, value.into());
        }
        self.bind_kicks();
        self.drive_line(&mut self.state.lock().unwrap());
    }

    fn read_bar(&self, _board: &dyn Board, bar: usize, offset: u64, _width: Width) -> u64 {
        let mut state = self.state.lock().unwrap();
        match (bar, offset / PAGE, (offset % PAGE) as usize) {
            (REGISTERS_BAR, COMMON, offset) => read_field(&state.common.bytes(), offset),
            (REGISTERS_BAR, DEVICE_CONFIG, offset) => read_field(&self.description.config, offset),
            (REGISTERS_BAR, ISR, 0) => {
                let causes = mem::take(&mut state.isr);
                self.drive_line(&mut state);
                causes.into()
            }
            _ => 0,
        }
    }

    fn write_bar(&self, _board: &dyn Board, bar: usize, offset: u64, width: Width, value: u64) {
        match (bar, offset / PAGE, (offset % PAGE) as usize) {
            (REGISTERS_BAR, COMMON, common::STATUS_OFFSET) => {
                self.set_status(value as u8);
                self.activate().unwrap_or_else(|cause| self.fail(&cause));
            }
            (REGISTERS_BAR, COMMON, offset) => {
                self.state
                    .lock()
                    .unwrap()
                    .common
                    .write(offset, &value.to_le_bytes()[..width.bytes()]);
            }
            (REGISTERS_BAR, NOTIFY, offset) => {
                if let Some(ring) = self.rings.get(offset / NOTIFY_STRIDE as usize) {
                    _ = ring.kick.write(1);
                }
            }
            _ => {}
        }
    }

    /// Waits for the requests that are being served.
    fn reset(&self, _board: &dyn Board) {
        self.is_running.store(false, SeqCst);
        self.rings.iter().for_each(|ring| *ring.queue.lock().unwrap() = None);
        self.bind_kicks();
        let mut state = self.state.lock().unwrap();
        state.common = Common::new(state.common.offered, self.description.queues);
        state.isr = 0;
        self.drive_line(&mut state);
    }
}
