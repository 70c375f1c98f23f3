//! A fake board with fake VMs on it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::{Mutex, MutexGuard};

use bulkhead_devices::pci::registers;
use bulkhead_devices::pci::{ConfigSpace, Identity, MsiCapability, Msix};
use bulkhead_devices::{Board, Msi, PowerRequest, Space, Width};
use bulkhead_scenario::{Bdf, PciPassthrough, Scenario, Vm, VmKind};

pub use crate::fake::cards::*;
use crate::fake::hardware::{FakeHardware, FakeIommu, overlap};
use crate::fake::host::FakeHost;
use bulkhead_vmm::address::{GuestPhys, HostPhys};
use bulkhead_vmm::arch::{Caching, Mapping, Rights};
use bulkhead_vmm::passthrough::{Attachment, Destination, Guest, Passthrough, bridge};

pub const RAM_SIZE: u64 = 0x100_0000;

/// A conventional bridge to one bus.
pub fn bridge_to(bus: u8) -> ConfigSpace {
    let mut config =
        ConfigSpace::new(Identity { vendor: 0x1234, class: 0x06_04_00, ..Identity::default() });
    config.define(registers::HEADER_TYPE, Width::Byte, bridge::HEADER_TYPE, 0);
    config.define(bridge::SECONDARY_BUS, Width::Byte, bus.into(), 0xff);
    config.define(bridge::MEMORY_WINDOW, Width::Dword, 0xfe10_fe00, u32::MAX);
    config
}

pub fn vm(name: &str, kind: VmKind, devices: &[Bdf]) -> Vm {
    let mut vm = Vm { name: name.into(), kind, ..Vm::default() };
    vm.passthrough.pci = Vec::from_iter(
        devices.iter().map(|&address| PciPassthrough { address, ..PciPassthrough::default() }),
    );
    vm
}

pub fn scenario(vms: impl IntoIterator<Item = Vm>) -> Scenario {
    Scenario { vms: vms.into_iter().collect(), ..Scenario::default() }
}

pub struct Rig {
    pub passthrough: Passthrough,
    pub hardware: &'static FakeHardware,
}

impl Rig {
    pub fn try_new(scenario: Scenario, hardware: FakeHardware) -> Result<Self, Vec<String>> {
        let hardware = &*Box::leak(Box::new(hardware));
        let started = Passthrough::start(
            Box::leak(Box::new(scenario)),
            Box::leak(Box::<FakeHost>::default()),
            hardware,
        );
        Ok(Self {
            passthrough: started
                .map_err(|all| Vec::from_iter(all.iter().map(|r| r.to_string())))?,
            hardware,
        })
    }

    pub fn new(scenario: Scenario, hardware: FakeHardware) -> Self {
        Self::try_new(scenario, hardware).unwrap()
    }

    /// One pre-launched VM that has `CARD`.
    pub fn with_card() -> (Self, Arc<FakeVm>) {
        let scenario = scenario([vm("control", VmKind::PreLaunched, &[CARD])]);
        let rig = Self::new(scenario, board([(CARD, card(CARD_BAR))]));
        let vm = rig.boot(0);
        (rig, vm)
    }

    pub fn create(&self, index: usize) -> Arc<FakeVm> {
        let vm = Arc::new(FakeVm {
            io: self.passthrough.attachment(index),
            state: Mutex::new(VmState { ram: ram_of(index), ..VmState::default() }),
        });
        vm.io.connect(vm.clone()).unwrap();
        vm
    }

    pub fn boot(&self, index: usize) -> Arc<FakeVm> {
        let vm = self.create(index);
        vm.io.reset();
        vm
    }

    pub fn iommu(&self) -> &FakeIommu {
        self.hardware.iommu.unwrap()
    }

    /// A register of the real function.
    pub fn physical(&self, function: Bdf, offset: u16) -> u32 {
        self.hardware.functions[&function].read(offset, Width::Dword)
    }
}

/// Where a VM's RAM is on the host.
pub fn ram_of(vm: usize) -> u64 {
    (vm as u64 + 1) * RAM_SIZE
}

/// A VM whose APIC IDs are the numbers of its physical CPUs.
pub struct FakeVm {
    pub io: Arc<Attachment>,
    state: Mutex<VmState>,
}

#[derive(Default)]
pub struct VmState {
    pub now: u64,
    pub ram: u64,
    pub has_real_apic: bool,
    pub ioapic: BTreeMap<u8, Msi>,
    /// Each mapping's guest range and host address.
    pub mapped: Vec<(Range<u64>, u64)>,
    pub messages: Vec<Msi>,
    pub irqs: Vec<(u8, bool)>,
    pub wakes: Vec<u64>,
}

impl FakeVm {
    pub fn state(&self) -> MutexGuard<'_, VmState> {
        self.state.lock().unwrap()
    }

    pub fn read(&self, address: u64) -> Option<u64> {
        self.io.read(self, Space::Mmio, address, Width::Dword)
    }

    pub fn write(&self, address: u64, value: u32) {
        assert!((self.io).write(self, Space::Mmio, address, Width::Dword, value.into()));
    }

    fn register(&self, slot: Bdf, offset: u16) -> u64 {
        let ecam = self.io.pci_root().ecam.unwrap().base;
        ecam + (u64::from(slot.0) << 12) + u64::from(offset)
    }

    pub fn config(&self, slot: Bdf, offset: u16) -> Option<u64> {
        self.read(self.register(slot, offset))
    }

    pub fn configure(&self, slot: Bdf, offset: u16, value: u32) {
        self.write(self.register(slot, offset), value);
    }

    pub fn bar(&self, slot: Bdf, index: usize) -> u64 {
        self.config(slot, registers::bar(index)).unwrap() & !0xf
    }

    /// Turns on the MSI-X capability at `capability`, and sends the entry at `entry` somewhere.
    pub fn route_msix(&self, slot: Bdf, capability: u16, entry: u64, message: Msi) {
        self.configure(slot, registers::COMMAND, 0b110);
        self.configure(slot, capability, Msix::ENABLE << 16);
        for (offset, value) in [(0, message.address as u32), (8, message.data), (12, 0)] {
            self.write(entry + offset, value);
        }
    }

    pub fn route_msi(&self, slot: Bdf, message: Msi) {
        self.configure(slot, MSI + 4, message.address as u32);
        self.configure(slot, MSI + 12, message.data);
        self.configure(slot, MSI, MsiCapability::ENABLE << 16);
        self.configure(slot, registers::COMMAND, 0b110);
    }
}

pub fn message(apic_id: u8, data: u32) -> Msi {
    let address = Msi::ADDRESS_BASE | u64::from(apic_id) << Msi::DESTINATION_SHIFT;
    Msi { address, data }
}

impl Board for FakeVm {
    fn now(&self) -> u64 {
        self.state().now
    }

    fn ticks_per_second(&self) -> u64 {
        1_000_000
    }

    fn wake_at(&self, deadline: u64) {
        self.state().wakes.push(deadline);
    }

    fn set_irq(&self, line: u8, asserted: bool) {
        self.state().irqs.push((line, asserted));
    }

    fn send_msi(&self, message: Msi) {
        self.state().messages.push(message);
    }

    fn request_power(&self, request: PowerRequest) {
        panic!("passthrough asked for {request:?}");
    }
}

impl Guest for FakeVm {
    fn map_device(&self, start: GuestPhys, size: usize, mapping: Mapping) -> bool {
        let range = start.as_u64()..start.as_u64() + size as u64;
        let mut state = self.state();
        assert!(!state.mapped.iter().any(|old| overlap(&old.0, &range)));
        let is_free = range.start >= RAM_SIZE;
        let target = mapping.target.as_usize() as u64;
        state.mapped.extend(is_free.then_some((range, target)));
        is_free
    }

    fn unmap_device(&self, start: GuestPhys, size: usize) {
        let range = start.as_u64()..start.as_u64() + size as u64;
        let mut state = self.state();
        assert_eq!(state.mapped.extract_if(.., |old| old.0 == range).count(), 1);
    }

    fn for_each_ram(&self, range: Range<u64>, visit: &mut dyn FnMut(GuestPhys, usize, Mapping)) {
        let mapping = Mapping {
            target: HostPhys::from_usize((self.state().ram + range.start) as usize),
            rights: Rights::all(),
            caching: Caching::WriteBack,
        };
        let size = range.end.min(RAM_SIZE) - range.start;
        visit(range.start.into(), size as usize, mapping);
    }

    fn first_vcpu(&self) -> Destination {
        let direct = self.state().has_real_apic;
        Destination { cpu: 0, direct }
    }

    /// It has CPUs 0 and 1.
    fn destination(&self, message: Msi) -> Option<Destination> {
        let (cpu, first) = (message.destination().into(), self.first_vcpu());
        (cpu < 2).then_some(Destination { cpu, ..first })
    }

    fn ioapic_message(&self, pin: u8) -> Option<Msi> {
        self.state().ioapic.get(&pin).copied()
    }
}
