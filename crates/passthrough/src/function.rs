//! A physical function as its VM sees it.
//!
//! The header and the capabilities for interrupts, power and reset are shadows, so that nothing a
//! guest writes decides where the hardware decodes or sends. The device's own registers go straight
//! through, and extended configuration space is read-only.
//!
//! A function may have thousands of vectors. So a write to a shadow only notes what the hardware
//! must be told, and its vCPU waits while [`Assigned::settle`] does that in pieces.

use alloc::{sync::Arc, vec::Vec};
use core::sync::atomic::Ordering::SeqCst;
use core::{mem, ops::Range};

use bulkhead_devices::pci::registers::{self, HEADER_SIZE, LEGACY_SIZE, bridge, capability};
use bulkhead_devices::pci::{
    Bar, Command, ConfigSpace, Identity, Inert, MsiCapability, Msix, PciFunction,
};
use bulkhead_devices::{Board, Space, Width};
use bulkhead_hal::IoRegion;
use bulkhead_mm::{MmioMapping, MmioSource};
use bulkhead_types::task::yield_now;
use bulkhead_types::{GuestPhys, PAGE_SIZE, ranges::round_out};
use spin::{Mutex, MutexGuard};

use crate::listing::Target;
use crate::physical::{Physical, PhysicalBar};
use crate::reset::{advanced, express, power};
use crate::routes::Routes;
use crate::source::{MsixTable, Source};

const PAGE: u64 = PAGE_SIZE as u64;
/// Extended capabilities that a guest could not use without writing them.
const HIDDEN: [u16; 8] = {
    use registers::extended::*;
    [ACS, ATS, SR_IOV, MULTICAST, PRI, RESIZABLE_BAR, PASID, PTM]
};

pub struct Assigned {
    pub physical: &'static Physical,
    pub config: ConfigSpace,
    /// A bit for each dword that `config` answers.
    shadowed: u64,
    msi: Option<MsiCapability>,
    /// Only if its table lies in a memory BAR.
    msix: Option<Msix>,
    routes: Arc<Routes>,
    /// Its lock also orders changes to the hardware.
    unsettled: Mutex<Unsettled>,
}

/// What the hardware has yet to be told, in this order.
#[derive(Default)]
struct Unsettled {
    /// Its interrupt routes are to be freed.
    has_stale_routes: bool,
    /// The guest's write that starts an FLR: its offset, width and value.
    flr: Option<(u16, Width, u32)>,
    /// The shadows may have changed.
    needs_sync: bool,
}

impl Assigned {
    /// With `whole_pages`, a small BAR that has its page to itself fills it, so that it needs no exits.
    pub fn new(physical: &'static Physical, routes: Arc<Routes>, whole_pages: bool) -> Self {
        let mut config = header(physical);
        for bar in physical.placed_bars() {
            let grows = whole_pages && bar.alone && is_mappable(bar);
            let size = bar.bar.size.max(if grows { PAGE } else { 0 });
            config.add_bar(bar.index, Bar { size, ..bar.bar });
        }
        let list = physical.read(registers::CAPABILITIES, Width::Byte);
        config.define(registers::CAPABILITIES, Width::Byte, list, 0);
        let mut function = Self {
            physical,
            config,
            shadowed: (1 << (HEADER_SIZE / 4)) - 1,
            msi: None,
            msix: None,
            routes,
            unsettled: Mutex::default(),
        };
        function.shadow_capabilities();
        function
    }

    fn shadow_capabilities(&mut self) {
        let physical = self.physical;
        if let Some(at) = physical.capability(capability::MSI) {
            let msi = MsiCapability::new(at, physical.read(at + 2, Width::Word));
            self.shadow(msi.extent());
            msi.define(&mut self.config);
            self.msi = Some(msi);
        }
        if let Some(at) = physical.capability(capability::MSIX) {
            self.shadow(at..at + Msix::CAPABILITY_SIZE);
            let msix = Msix::adopt(&mut self.config, at);
            let (index, table) = msix.table();
            let holds_table =
                |bar: &PhysicalBar| bar.bar.space() == Space::Mmio && table.end <= bar.bar.size;
            if physical.bar(index).is_some_and(holds_table) {
                self.msix = Some(msix);
            }
        }
        // The device stays in D0, whatever state the guest thinks it is in.
        if let Some(at) = physical.capability(capability::POWER_MANAGEMENT) {
            self.shadow(at..at + power::SIZE);
            let control = at + power::CONTROL;
            self.config.define(control, Width::Word, power::NO_SOFT_RESET, power::D3);
        }
        if let Some(at) = physical.capability(capability::ADVANCED_FEATURES) {
            self.shadow(at..at + advanced::SIZE);
            self.config.define(at + advanced::FEATURES, Width::Byte, 0, 0);
        }
    }

    fn shadow(&mut self, bytes: Range<u16>) {
        for offset in (bytes.start..bytes.end.min(LEGACY_SIZE)).step_by(4) {
            let value = self.physical.read(offset, Width::Dword);
            self.config.define(offset, Width::Dword, value, 0);
            self.shadowed |= 1 << (offset / 4);
        }
    }

    fn is_shadowed(&self, offset: u16) -> bool {
        offset < LEGACY_SIZE && self.shadowed & 1 << (offset / 4) != 0
    }

    /// Tells the guest of an interrupt pin (1 is INTA), and of the line that it leads to.
    pub fn show_intx(&mut self, pin: u8, line: u8) {
        let value = u16::from_le_bytes([line, pin]).into();
        self.config.define(registers::INTERRUPT_LINE, Width::Word, value, 0xff);
    }

    /// Refuses an access that was still under way when the function changed hands.
    fn begin_change(&self) -> Option<MutexGuard<'_, Unsettled>> {
        Some(self.unsettled.lock()).filter(|_| self.physical.owner() == Some(self.routes.vm))
    }

    /// Has the next [`settle`](Self::settle) make the hardware follow the shadows.
    pub fn request_sync(&self) {
        self.unsettled.lock().needs_sync = true;
    }

    /// Tells the hardware what it has yet to be told. One task at a time may do this.
    pub async fn settle(&self) {
        let Unsettled { has_stale_routes, flr, needs_sync } =
            mem::take(&mut *self.unsettled.lock());
        if has_stale_routes {
            self.routes.forget(|source| source.function() == Some(self.physical)).await;
        }
        if let Some((offset, width, value)) = flr
            && let Some(_changing) = self.begin_change()
        {
            self.physical.write(offset, width, value);
        }
        if needs_sync {
            self.sync().await;
        }
    }

    /// Gives `None` if the function has changed hands.
    async fn sync(&self) -> Option<()> {
        let is_enabled = self.msix.as_ref().is_some_and(|msix| msix.is_enabled(&self.config));
        self.sync_header(is_enabled)?;
        yield_now().await;
        let msix = self.msix.as_ref()?;
        let was_enabled = self.physical.read(msix.control(), Width::Word) & Msix::ENABLE != 0;
        for vector in 0..msix.vectors() {
            let source = self.msix_source(vector)?;
            {
                let _changing = self.begin_change()?;
                if is_enabled && !was_enabled {
                    // The table may hold anything that an earlier owner left.
                    self.routes.set(source, None);
                    source.mask(self.physical.hardware, true);
                }
                self.sync_vector(vector);
            }
            yield_now().await;
        }
        let _changing = self.begin_change()?;
        self.physical.write(msix.control(), Width::Word, u32::from(is_enabled) * Msix::ENABLE);
        Some(())
    }

    /// The command register, the BARs and MSI.
    fn sync_header(&self, has_msix: bool) -> Option<()> {
        let _changing = self.begin_change()?;
        let message = self.msi.and_then(|msi| msi.message(&self.config));
        let mut command = self.config.command() & !Command::MEMORY;
        let has_messages = message.is_some() || has_msix;
        let can_disable = !self.physical.model.needs_intx_enabled_for_msi();
        if has_messages && can_disable || !self.physical.drives_line.load(SeqCst) {
            command |= Command::INTX_DISABLE;
        }
        self.physical.restore(command);
        if let Some(capability) = self.msi {
            let source = Source::Msi { function: self.physical, capability };
            self.routes.set(source, message.map(Target::Message));
        }
        Some(())
    }

    fn msix_source(&self, vector: u16) -> Option<Source> {
        let (bar, table) = self.msix.as_ref()?.table();
        let table = MsixTable { bar, offset: table.start };
        Some(Source::Msix { function: self.physical, vector, table })
    }

    fn sync_vector(&self, vector: u16) {
        if let (Some(msix), Some(source)) = (&self.msix, self.msix_source(vector)) {
            let message = msix.message(&self.config, vector);
            self.routes.set(source, message.map(Target::Message));
        }
    }

    /// Ends DMA and interrupts, and returns the shadows to their state at reset.
    pub fn stop(&self) {
        self.config.reset();
        if let Some(msix) = &self.msix {
            msix.reset();
        }
        self.silence();
    }

    /// Ends DMA and interrupts until the next sync. Its routes are freed when it next settles.
    pub fn silence(&self) {
        let mut unsettled = self.unsettled.lock();
        *unsettled = Unsettled { has_stale_routes: true, ..Unsettled::default() };
        self.physical.silence();
    }

    /// The pages that the guest may touch without a VM exit: all but those of the MSI-X table.
    pub fn mmio_mappings(&self) -> Vec<MmioMapping> {
        let mut mappings = Vec::new();
        for bar in self.physical.placed_bars().filter(|bar| is_mappable(bar)) {
            let (Some(at), Some(registers)) = (self.config.decoded(bar.index), bar.registers)
            else {
                continue;
            };
            let size = (at.end - at.start) / PAGE * PAGE;
            let trapped = match self.msix.as_ref().map(Msix::table) {
                Some((index, table)) if index == bar.index => round_out(table, PAGE),
                _ => size..size,
            };
            for part in
                [0..trapped.start, trapped.end..size].into_iter().filter(|it| !it.is_empty())
            {
                mappings.push(MmioMapping {
                    start: GuestPhys::new(at.start + part.start),
                    size: (part.end - part.start) as usize,
                    source: MmioSource::Device(registers),
                    offset: part.start as usize,
                });
            }
        }
        mappings
    }

    /// A BAR's registers, which may end before the guest's BAR does.
    fn region(&self, index: usize) -> Option<&IoRegion> {
        Some(self.physical.bar(index)?.registers?.region())
    }

    /// Writes some bytes of the dword that holds the device control and status registers.
    fn write_device_control(&self, control: u16, offset: u16, width: Width, value: u32) {
        // Phantom functions are other devices' requester IDs, and a wrong payload size is an error
        // of the whole hierarchy.
        const KEPT: u32 = express::PHANTOM_FUNCTIONS | express::MAX_PAYLOAD;
        let shift = 8 * (offset - control);
        let kept = self.physical.read(control, Width::Word) & KEPT;
        let dword = value << shift & !KEPT | kept;
        if dword & express::INITIATE_FLR != 0 {
            self.stop();
            // The guest's next write here brings the BARs back, once it has waited for the reset.
            self.config.write(registers::COMMAND, Width::Word, 0);
            // Freeing the routes writes to the MSI-X table, which does not answer during the reset.
            self.unsettled.lock().flr = Some((offset, width, dword >> shift));
        } else if let Some(_changing) = self.begin_change() {
            self.physical.write(offset, width, dword >> shift);
        }
    }
}

impl PciFunction for Assigned {
    fn kind(&self) -> &'static str {
        "passthrough"
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }

    fn read_config(&self, _board: &dyn Board, offset: u16, width: Width) -> u32 {
        let dword = offset & !0b11;
        let value = if dword == registers::COMMAND {
            match self.physical.read(registers::STATUS, Width::Word) {
                // This is how a guest learns that the reset which it began is not over.
                0xffff => u32::MAX,
                status => status << 16 | self.config.command().bits(),
            }
        } else if self.is_shadowed(offset) {
            return self.config.read(offset, width);
        } else if dword >= LEGACY_SIZE
            && self.physical.extended_capabilities().any(|c| c.1 == dword && HIDDEN.contains(&c.0))
        {
            // The null capability keeps the list whole.
            self.physical.read(dword, Width::Dword) & !0xffff
        } else {
            return self.physical.read(offset, width);
        };
        value >> (8 * (offset - dword)) & width.mask() as u32
    }

    fn write_config(&self, _board: &dyn Board, offset: u16, width: Width, value: u32) {
        let dword = offset & !0b11;
        let express = self.physical.capability(capability::EXPRESS);
        if self.is_shadowed(offset) {
            self.config.write(offset, width, value);
            if dword == registers::COMMAND {
                let errors_to_clear = value << (8 * (offset - dword)) >> 16;
                self.physical.write(registers::STATUS, Width::Word, errors_to_clear);
            }
            if dword == registers::COMMAND || dword >= HEADER_SIZE {
                self.request_sync();
            }
        } else if express.is_some_and(|at| dword == at + express::DEVICE_CONTROL) {
            self.write_device_control(dword, offset, width, value);
        } else if offset < LEGACY_SIZE {
            self.physical.write(offset, width, value);
        }
    }

    fn read_bar(&self, _board: &dyn Board, bar: usize, offset: u64, width: Width) -> u64 {
        let table = self.msix.as_ref().and_then(|msix| msix.read_table(bar, offset, width));
        table.unwrap_or_else(|| self.region(bar).map_or(u64::MAX, |it| it.read(offset, width)))
    }

    fn write_bar(&self, _board: &dyn Board, bar: usize, offset: u64, width: Width, value: u64) {
        let msix = self.msix.as_ref();
        if let Some(vector) = msix.and_then(|msix| msix.write_table(bar, offset, width, value)) {
            if let Some(_changing) = self.begin_change() {
                self.sync_vector(vector);
            }
        } else if let Some(region) = self.region(bar) {
            region.write(offset, width, value);
        }
    }
}

fn is_mappable(bar: &PhysicalBar) -> bool {
    bar.bar.space() == Space::Mmio && bar.address.is_multiple_of(PAGE)
}

/// A header that says what `physical` is, and has no BAR, capability or pin.
fn header(physical: &Physical) -> ConfigSpace {
    const CACHE_LINE_AND_LATENCY: u16 = 0x0c;
    let mut config = ConfigSpace::new(Identity::default());
    for offset in [registers::VENDOR, registers::REVISION, registers::SUBSYSTEM] {
        config.define(offset, Width::Dword, physical.read(offset, Width::Dword), 0);
    }
    config.define(CACHE_LINE_AND_LATENCY, Width::Word, 0, u32::MAX);
    config
}

/// What the Service VM sees of the chipset: enough to find the functions behind and beside it.
pub fn shadow_header(physical: &Physical) -> Inert {
    let mut config = header(physical);
    if physical.header_type() == bridge::HEADER_TYPE {
        config.define(registers::HEADER_TYPE, Width::Byte, bridge::HEADER_TYPE, 0);
        for offset in (registers::bar(2)..registers::CAPABILITIES).step_by(4) {
            config.define(offset, Width::Dword, physical.read(offset, Width::Dword), 0);
        }
    }
    Inert { kind: "chipset", config }
}
