//! A board for host tests. The default one has no PCI function and no IOMMU.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};

use bulkhead_devices::pci::{ConfigSpace, registers};
use bulkhead_hal::{
    DmaContext, DmaRoot, DomainId, Fault, Hardware, IoAccess, IoRegion, Iommu, IrqTarget, Irte,
    Line, OpenError, Origin, OutOfFrames, PageSize, Rmrr, TableFormat, TableLayout, check_openable,
};
use bulkhead_scenario::Bdf;
use bulkhead_types::{HostPhys, IoRange, Msi, Space, Width, ranges::overlap, screen::VideoMode};

use super::tables::{DmaPage, walk};

/// Where a fake function has its PCI Express capability, if it has one.
pub const EXPRESS: u16 = 0x40;
const DEVICE_CONTROL: u16 = EXPRESS + 8;
const INITIATE_FLR: u32 = 1 << 15;

const RAM: [Range<HostPhys>; 2] = [
    HostPhys::new(0)..HostPhys::new(0xa_0000),
    HostPhys::new(0x10_0000)..HostPhys::new(0x8000_0000),
];

thread_local!(static ACCESSES: Cell<u64> = const { Cell::new(0) });

/// How often this thread has reached a device's registers or has waited for the IOMMU.
pub fn accesses() -> u64 {
    ACCESSES.get()
}

fn count_access() {
    ACCESSES.set(ACCESSES.get() + 1);
}

#[derive(Default)]
pub struct FakeHardware {
    pub functions: BTreeMap<Bdf, ConfigSpace>,
    /// Dwords of extended configuration space, as a reset leaves them.
    pub extended: BTreeMap<(Bdf, u16), u32>,
    /// The only registers there that may be written.
    pub extended_controls: Vec<(Bdf, u16)>,
    /// Its Interrupt Line registers hold the PICs' numbers.
    pub is_real_board: bool,
    /// These two have defaults.
    pub ram: Option<[Range<HostPhys>; 2]>,
    pub ecam: Option<u64>,
    pub video_mode: Option<VideoMode>,
    pub iommu: Option<&'static FakeIommu>,
    pub state: SharedState,
}

pub struct SharedState(&'static BoardRegisters);

impl Default for SharedState {
    fn default() -> Self {
        Self(Box::leak(Box::default()))
    }
}

#[derive(Default)]
struct BoardRegisters(Mutex<BoardState>);

impl IoAccess for BoardRegisters {
    unsafe fn read(&self, _space: Space, address: u64, _width: Width) -> u64 {
        count_access();
        *self.0.lock().unwrap().registers.get(&address).unwrap_or(&0)
    }

    unsafe fn write(&self, _space: Space, address: u64, width: Width, value: u64) {
        count_access();
        let state = &mut *self.0.lock().unwrap();
        state.writes.push((address, width, value));
        state.registers.insert(address, value);
    }
}

#[derive(Default)]
pub struct BoardState {
    /// What was last written to each port or address.
    pub registers: BTreeMap<u64, u64>,
    pub writes: Vec<(u64, Width, u64)>,
    /// Each routed line's target, and whether it is masked.
    pub lines: BTreeMap<u32, (IrqTarget, bool)>,
    pub resets: Vec<Bdf>,
    pub is_screen_given_up: bool,
    /// The dwords of extended configuration space that have been written since a reset.
    pub extended: BTreeMap<(Bdf, u16), u32>,
    /// How many of the next configuration writes are lost, as during a reset.
    pub writes_to_drop: usize,
}

impl FakeHardware {
    pub fn state(&self) -> MutexGuard<'_, BoardState> {
        self.state.0.0.lock().unwrap()
    }

    pub fn extended_dword(&self, function: Bdf, offset: u16) -> u32 {
        let key = (function, offset & !0b11);
        *self.state().extended.get(&key).or(self.extended.get(&key)).unwrap_or(&0)
    }
}

impl Hardware for FakeHardware {
    fn ecam(&self) -> Option<(HostPhys, u8)> {
        Some((HostPhys::new(self.ecam.unwrap_or(0xb000_0000)), 0xff))
    }

    fn ram(&self) -> &[Range<HostPhys>] {
        self.ram.as_ref().unwrap_or(&RAM)
    }

    fn read_config(&self, function: u16, offset: u16, width: Width) -> u32 {
        count_access();
        let function = Bdf(function);
        match (self.functions.get(&function), offset) {
            (None, _) => width.mask() as u32,
            (Some(config), ..registers::LEGACY_SIZE) => config.read(offset, width),
            _ => self.extended_dword(function, offset) >> (offset % 4 * 8) & width.mask() as u32,
        }
    }

    fn write_config(&self, function: u16, offset: u16, width: Width, value: u32) {
        count_access();
        let function = Bdf(function);
        if self.state().writes_to_drop > 0 {
            self.state().writes_to_drop -= 1;
            return;
        }
        if offset >= registers::LEGACY_SIZE {
            assert!(self.extended_controls.contains(&(function, offset)), "an extended write");
            let (shift, old) = (offset % 4 * 8, self.extended_dword(function, offset));
            let new = old & !((width.mask() as u32) << shift) | value << shift;
            self.state().extended.insert((function, offset & !0b11), new);
            return;
        }
        let config = &self.functions[&function];
        config.write(offset, width, value);
        if offset == DEVICE_CONTROL && value & INITIATE_FLR != 0 {
            config.reset();
            config.write(registers::COMMAND, Width::Word, 0);
            (0..6).for_each(|index| config.write(registers::bar(index), Width::Dword, 0));
            self.state().extended.retain(|key, _| key.0 != function);
            self.state().resets.push(function);
        }
    }

    fn open(&self, range: IoRange) -> Result<IoRegion, OpenError> {
        check_openable(
            range,
            self.ram(),
            &[(IoRange::ports(0x3f8, 8), "the hypervisor's console")],
        )?;
        // SAFETY: the registers are only entries of a map.
        Ok(unsafe { IoRegion::new(range, self.state.0) })
    }

    fn open_rmrr(&self, range: Range<HostPhys>) -> Option<Rmrr> {
        // SAFETY: no real device reaches it.
        self.ram().iter().all(|ram| !overlap(ram, &range)).then(|| unsafe { Rmrr::new(range) })
    }

    fn interrupt_line_is_gsi(&self) -> bool {
        !self.is_real_board
    }

    fn line(&self, gsi: u32) -> Option<Line> {
        (gsi < 56).then_some(Line { gsi, level_triggered: gsi >= 16, active_low: gsi >= 16 })
    }

    fn route_line(&self, line: Line, route: Option<(IrqTarget, Msi)>) {
        count_access();
        match route {
            Some((target, _)) => self.state().lines.insert(line.gsi, (target, true)),
            None => self.state().lines.remove(&line.gsi),
        };
    }

    fn mask_line(&self, line: Line, masked: bool) {
        count_access();
        (self.state().lines.entry(line.gsi)).and_modify(|entry| entry.1 = masked);
    }

    fn video_mode(&self) -> Option<VideoMode> {
        self.video_mode
    }

    fn open_vga_memory(&self) -> Option<IoRegion> {
        self.open(VideoMode::VGA_MEMORY).ok()
    }

    fn give_up_screen(&self) {
        self.state().is_screen_given_up = true;
    }

    fn start_iommu(&self) -> Result<&'static dyn Iommu, String> {
        Ok(self.iommu.ok_or("the board has none")?)
    }
}

#[derive(Default)]
pub struct FakeIommu {
    pub out_of_scope: Vec<Bdf>,
    pub cannot_remap: bool,
    pub reserved: Vec<(Bdf, Range<u64>)>,
    pub state: Mutex<IommuState>,
}

#[derive(Default)]
pub struct IommuState {
    pub enabled: bool,
    attached: BTreeMap<u16, Attached>,
    /// Each used entry's origin, APIC ID and vector.
    pub entries: BTreeMap<u16, Option<(Origin, u32, u8)>>,
    pub faults: Vec<Fault>,
}

struct Attached {
    domain: DomainId,
    table: DmaRoot,
    /// The whole table as it was at the last flush, so that a missing flush shows.
    iotlb: Vec<DmaPage>,
}

impl FakeIommu {
    pub fn state(&self) -> MutexGuard<'_, IommuState> {
        self.state.lock().unwrap()
    }

    /// The host memory that a requester's DMA reaches.
    pub fn reach(&self, requester: Bdf) -> Vec<Range<u64>> {
        let state = self.state();
        let pages = state.attached.get(&requester.0).into_iter().flat_map(|it| &it.iotlb);
        pages.map(|page| page.target..page.target + (page.range.end - page.range.start)).collect()
    }

    /// Where a DMA write lands.
    pub fn translate(&self, requester: Bdf, address: u64) -> Option<u64> {
        let state = self.state();
        assert!(state.enabled);
        let mut pages = state.attached.get(&requester.0)?.iotlb.iter();
        let page = pages.find(|page| page.range.contains(&address) && page.writable)?;
        Some(page.target + (address - page.range.start))
    }
}

impl Iommu for FakeIommu {
    fn covers(&self, function: u16) -> bool {
        !self.out_of_scope.contains(&Bdf(function))
    }

    fn remaps_interrupts(&self) -> bool {
        !self.cannot_remap
    }

    fn rmrrs(&self, function: u16) -> Vec<Range<HostPhys>> {
        let reserved = self.reserved.iter().filter(|entry| entry.0 == Bdf(function));
        reserved.map(|(_, range)| HostPhys::new(range.start)..HostPhys::new(range.end)).collect()
    }

    fn table_layout(&self) -> TableLayout {
        let format = TableFormat::Vtd { levels: 4, snoop: false };
        TableLayout { format, largest_page: PageSize::Size2M, largest_code_page: PageSize::Size2M }
    }

    fn flush_iotlb(&self, domain: DomainId) {
        count_access();
        for attached in self.state().attached.values_mut().filter(|it| it.domain == domain) {
            attached.iotlb = walk(&attached.table);
        }
    }

    fn attach(
        &self,
        _: u16,
        requester: u16,
        domain: DomainId,
        table: DmaRoot,
    ) -> Result<(), OutOfFrames> {
        self.state().attached.insert(requester, Attached { domain, iotlb: walk(&table), table });
        Ok(())
    }

    fn detach(&self, _: u16, requester: u16) {
        count_access();
        self.state().attached.remove(&requester);
    }

    fn enable(&self) {
        self.state().enabled = true;
    }

    fn contexts(&self) -> Box<dyn Iterator<Item = Vec<DmaContext>> + '_> {
        let state = self.state();
        if !state.enabled {
            return Box::new([vec![DmaContext::Unknown]].into_iter());
        }
        let contexts = state.attached.iter().map(|(&requester, it)| DmaContext::Translated {
            requester,
            domain: it.domain,
            root: it.table.address(),
            levels: 4,
        });
        Box::new([contexts.collect()].into_iter())
    }

    fn alloc_irte(&self) -> Option<Irte> {
        let entries = &mut self.state().entries;
        let free = (0..).find(|entry| !entries.contains_key(entry))?;
        entries.insert(free, None);
        Some(free)
    }

    /// The message's data is the entry.
    fn set_irte(&self, entry: Irte, origin: Origin, apic_id: u32, vector: u8) -> Option<Msi> {
        count_access();
        (self.state().entries).insert(entry, Some((origin, apic_id, vector)));
        Some(Msi { address: Msi::ADDRESS_BASE | 0x10, data: entry.into() })
    }

    fn free_irte(&self, entry: Irte) {
        count_access();
        self.state().entries.remove(&entry).unwrap();
    }

    fn next_fault(&self) -> Option<Fault> {
        self.state().faults.pop()
    }
}
