//! A board for host tests. The default one has no PCI function and no IOMMU.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};

use bulkhead_devices::pci::{ConfigSpace, registers};
use bulkhead_devices::{IoRange, Msi, Space, Width};
use bulkhead_loader::Ecam;
use bulkhead_scenario::Bdf;
use bulkhead_vmm::arch::OutOfFrames;
use bulkhead_vmm::passthrough::{Aim, Domain, Fault, Hardware, Iommu, Line, Origin};

/// Where a fake function has its PCI Express capability, if it has one.
pub const EXPRESS: u16 = 0x40;
const DEVICE_CONTROL: u16 = EXPRESS + 8;
const FUNCTION_RESET: u32 = 1 << 15;

pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

#[derive(Default)]
pub struct FakeHardware {
    pub functions: BTreeMap<Bdf, ConfigSpace>,
    /// Dwords of extended configuration space.
    pub extended: BTreeMap<(Bdf, u16), u32>,
    pub iommu: Option<&'static FakeIommu>,
    pub state: Mutex<BoardState>,
}

#[derive(Default)]
pub struct BoardState {
    /// What was last written to each port or address.
    pub registers: BTreeMap<u64, u64>,
    pub writes: Vec<(u64, Width, u64)>,
    /// Each routed line's aim, and whether it is masked.
    pub lines: BTreeMap<u32, (Aim, bool)>,
    pub resets: Vec<Bdf>,
    /// How many of the next configuration writes are lost, as during a reset.
    pub writes_to_drop: usize,
    pub milliseconds_waited: u64,
}

impl FakeHardware {
    pub fn state(&self) -> MutexGuard<'_, BoardState> {
        self.state.lock().unwrap()
    }
}

impl Hardware for FakeHardware {
    fn ecam(&self) -> Option<Ecam> {
        Some(Ecam { base: 0xb000_0000, last_bus: 0xff })
    }

    fn ram(&self) -> Vec<Range<u64>> {
        vec![0..0xa_0000, 0x10_0000..0x8000_0000]
    }

    fn reserved(&self) -> Vec<(IoRange, &'static str)> {
        vec![(IoRange::ports(0x3f8, 8), "the hypervisor's console")]
    }

    fn read_config(&self, function: Bdf, offset: u16, width: Width) -> u32 {
        match (self.functions.get(&function), offset) {
            (None, _) => width.mask() as u32,
            (Some(config), ..registers::LEGACY_SIZE) => config.read(offset, width),
            _ => *self.extended.get(&(function, offset)).unwrap_or(&0),
        }
    }

    fn write_config(&self, function: Bdf, offset: u16, width: Width, value: u32) {
        assert!(offset < registers::LEGACY_SIZE, "an extended write");
        if self.state().writes_to_drop > 0 {
            self.state().writes_to_drop -= 1;
            return;
        }
        let config = &self.functions[&function];
        config.write(offset, width, value);
        if offset == DEVICE_CONTROL && value & FUNCTION_RESET != 0 {
            config.reset();
            config.write(registers::COMMAND, Width::Word, 0);
            (0..6).for_each(|index| config.write(registers::bar(index), Width::Dword, 0));
            self.state().resets.push(function);
        }
    }

    fn open(&self, _memory: Range<u64>) -> bool {
        true
    }

    fn read(&self, _space: Space, address: u64, _width: Width) -> u64 {
        *self.state().registers.get(&address).unwrap_or(&0)
    }

    fn write(&self, _space: Space, address: u64, width: Width, value: u64) {
        self.state().writes.push((address, width, value));
        self.state().registers.insert(address, value);
    }

    fn wait(&self, milliseconds: u64) {
        self.state().milliseconds_waited += milliseconds;
    }

    fn line(&self, gsi: u32) -> Option<Line> {
        (gsi < 24).then_some(Line { gsi, level_triggered: gsi >= 16, active_low: gsi >= 16 })
    }

    fn route_line(&self, line: Line, route: Option<(Aim, Msi)>) {
        match route {
            Some((aim, _)) => self.state().lines.insert(line.gsi, (aim, true)),
            None => self.state().lines.remove(&line.gsi),
        };
    }

    fn mask_line(&self, line: Line, masked: bool) {
        (self.state().lines.entry(line.gsi)).and_modify(|entry| entry.1 = masked);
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
    pub domain_of: BTreeMap<Bdf, Domain>,
    /// Each mapping's domain, range, target, and whether it is writable.
    pending: Vec<(Domain, Range<u64>, u64, bool)>,
    committed: Vec<(Domain, Range<u64>, u64, bool)>,
    /// Each used entry's origin, APIC ID and vector.
    pub entries: BTreeMap<u16, Option<(Origin, u32, u8)>>,
    pub faults: Vec<Fault>,
}

impl FakeIommu {
    pub fn state(&self) -> MutexGuard<'_, IommuState> {
        self.state.lock().unwrap()
    }

    /// The host memory that a requester's DMA reaches.
    pub fn reach(&self, requester: Bdf) -> Vec<Range<u64>> {
        let state = self.state();
        let domain = state.domain_of.get(&requester);
        let mappings = state.committed.iter().filter(|m| Some(&m.0) == domain);
        mappings.map(|(_, range, target, _)| *target..target + (range.end - range.start)).collect()
    }

    /// Where a DMA write lands.
    pub fn translate(&self, requester: Bdf, address: u64) -> Option<u64> {
        let state = self.state();
        assert!(state.enabled);
        let domain = state.domain_of.get(&requester)?;
        let mut mappings = state.committed.iter();
        let (_, range, target, _) =
            mappings.find(|m| m.0 == *domain && m.1.contains(&address) && m.3)?;
        Some(target + (address - range.start))
    }
}

impl Iommu for FakeIommu {
    fn covers(&self, function: Bdf) -> bool {
        !self.out_of_scope.contains(&function)
    }

    fn remaps_interrupts(&self) -> bool {
        !self.cannot_remap
    }

    fn reserved_memory(&self, function: Bdf) -> Vec<Range<u64>> {
        let reserved = self.reserved.iter().filter(|entry| entry.0 == function);
        reserved.map(|entry| entry.1.clone()).collect()
    }

    fn map(&self, domain: Domain, at: Range<u64>, to: u64, write: bool) -> Result<(), OutOfFrames> {
        self.state().pending.push((domain, at, to, write));
        Ok(())
    }

    fn unmap(&self, domain: Domain, range: Range<u64>) {
        let pending = &mut self.state().pending;
        pending.retain(|m| m.0 != domain || !overlap(&m.1, &range));
    }

    fn commit(&self, _domain: Domain) {
        let mut state = self.state();
        state.committed = state.pending.clone();
    }

    fn attach(&self, _: Bdf, requester: Bdf, domain: Option<Domain>) -> Result<(), OutOfFrames> {
        match domain {
            Some(domain) => self.state().domain_of.insert(requester, domain),
            None => self.state().domain_of.remove(&requester),
        };
        Ok(())
    }

    fn enable(&self) {
        self.state().enabled = true;
    }

    fn allocate_entry(&self) -> Option<u16> {
        let entries = &mut self.state().entries;
        let free = (0..).find(|entry| !entries.contains_key(entry))?;
        entries.insert(free, None);
        Some(free)
    }

    /// The message's data is the entry.
    fn remap(&self, entry: u16, origin: Origin, apic_id: u32, vector: u8) -> Option<Msi> {
        (self.state().entries).insert(entry, Some((origin, apic_id, vector)));
        Some(Msi { address: Msi::ADDRESS_BASE | 0x10, data: entry.into() })
    }

    fn free_entry(&self, entry: u16) {
        self.state().entries.remove(&entry).unwrap();
    }

    fn next_fault(&self) -> Option<Fault> {
        self.state().faults.pop()
    }
}
