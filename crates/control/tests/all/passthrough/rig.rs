//! A fake board with fake VMs on it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;

use bulkhead_abi::{Errno, InterruptMonitor, MmioDevice, PassthroughInterrupt, PciDevice};
use bulkhead_devices::pci::{ConfigSpace, Identity, MsiCapability, Msix, registers};
use bulkhead_devices::{Board, PowerRequest};
use bulkhead_mm::{ADDRESS_LIMIT, AddressSpace, Memory, Owner, Ram, VcpuTlbs};
use bulkhead_passthrough::{Destination, Guest, Handover, Passthrough, PhysicalDevices};
use bulkhead_scenario::{Bdf, PciPassthrough, Scenario, Vm, VmKind};
use bulkhead_types::task::block_on;
use bulkhead_types::{GuestPhys, HostPhys, IoRange, Msi, Space, Width, pci::bridge};
use bulkhead_vmm::log::Log;
use bulkhead_vmm::vpci::{PciBuses, VirtualPci};

pub use crate::fake::cards::*;
use crate::fake::hardware::{FakeHardware, FakeIommu};
use crate::fake::{MILLISECOND, host::FakeHost, ram};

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
    pub passthrough: &'static Passthrough,
    pub hardware: &'static FakeHardware,
    pub memory: &'static Memory,
    buses: &'static PciBuses,
    host: &'static FakeHost,
    ram: Vec<&'static Ram>,
}

impl Rig {
    pub fn try_new(scenario: Scenario, hardware: FakeHardware) -> Result<Self, Vec<String>> {
        let (scenario, hardware) =
            (&*Box::leak(Box::new(scenario)), &*Box::leak(Box::new(hardware)));
        let (host, (memory, _)) = (&*Box::leak(Box::<FakeHost>::default()), ram::memory());
        let log = Box::leak(Box::new(Log::new(scenario, host)));
        let buses = PciBuses::start(scenario, host, memory, PhysicalDevices::new(hardware), log)?;
        let ram = (0..scenario.vms.len()).map(|vm| claim(memory, vm, ram_of(vm))).collect();
        Ok(Self { passthrough: buses.passthrough, hardware, memory, buses, host, ram })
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
        let memory = AddressSpace::new(self.memory, index, None, Arc::new(NoVcpus)).unwrap();
        let vm = Arc::new(FakeVm {
            pci: self.buses.of_vm(index),
            memory,
            host: self.host,
            state: Mutex::default(),
        });
        vm.add_ram(self.ram[index]);
        block_on(vm.pci.connect(vm.clone())).unwrap();
        vm
    }

    /// Takes everything from a post-launched VM, as destroying it does.
    pub fn release(&self, index: usize) {
        stop(self.host, self.buses.of_vm(index));
        block_on(self.buses.of_vm(index).release());
    }

    pub fn handover(&self, index: usize) -> WaitingHandover {
        WaitingHandover { host: self.host, pci: self.buses.of_vm(index) }
    }

    pub fn boot(&self, index: usize) -> Arc<FakeVm> {
        let vm = self.create(index);
        block_on(vm.pci.reset());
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

pub fn claim(memory: &'static Memory, vm: usize, at: u64) -> &'static Ram {
    memory.claim(Owner::Vm(vm), RAM_SIZE as usize, Some(HostPhys::new(at))).unwrap()
}

fn finish_reset(host: &FakeHost, pci: &VirtualPci) {
    while !pci.assignment.advance_reset() {
        host.board().now += MILLISECOND;
    }
}

fn stop(host: &FakeHost, pci: &VirtualPci) {
    block_on(pci.begin_stop());
    finish_reset(host, pci);
}

/// A [`Handover`] that repeats an assignment until the device's reset is over, as a hypercall does.
pub struct WaitingHandover {
    host: &'static FakeHost,
    pci: &'static VirtualPci,
}

impl WaitingHandover {
    fn handover(&self) -> Handover<'static> {
        self.pci.handover.unwrap()
    }

    pub fn deassign_function(&self, request: &PciDevice) -> Result<(), Errno> {
        block_on(self.handover().deassign_function(request))
    }

    pub fn route_intx(&self, request: &PassthroughInterrupt, connect: bool) -> Result<(), Errno> {
        block_on(self.handover().route_intx(request, connect))
    }

    pub fn assign_mmio(&self, request: &MmioDevice) -> Result<(), Errno> {
        block_on(self.handover().assign_mmio(request))
    }

    pub fn deassign_mmio(&self, request: &MmioDevice) -> Result<(), Errno> {
        block_on(self.handover().deassign_mmio(request))
    }

    pub fn monitor(&self, request: &mut InterruptMonitor) -> Result<(), Errno> {
        self.handover().monitor(request)
    }

    pub fn assign_function(&self, request: &PciDevice) -> Result<(), Errno> {
        loop {
            match block_on(self.handover().assign_function(request)) {
                Poll::Ready(result) => return result,
                Poll::Pending => finish_reset(self.host, self.pci),
            }
        }
    }
}

struct NoVcpus;

impl VcpuTlbs for NoVcpus {
    fn request_flush(&self) {}

    fn are_flushed(&self) -> bool {
        true
    }
}

/// Where a VM's RAM is on the host.
pub fn ram_of(vm: usize) -> u64 {
    (vm as u64 + 1) * RAM_SIZE
}

/// A VM whose APIC IDs are the numbers of its physical CPUs.
pub struct FakeVm {
    pub pci: &'static VirtualPci,
    pub memory: Arc<AddressSpace>,
    host: &'static FakeHost,
    state: Mutex<VmState>,
}

#[derive(Default)]
pub struct VmState {
    pub now: u64,
    pub has_real_apic: bool,
    pub is_outranked: bool,
    pub ioapic: BTreeMap<u8, Msi>,
    pub messages: Vec<Msi>,
    pub irqs: Vec<(u8, bool)>,
    pub wakes: Vec<u64>,
}

impl FakeVm {
    pub fn state(&self) -> MutexGuard<'_, VmState> {
        self.state.lock().unwrap()
    }

    pub fn add_ram(&self, ram: &'static Ram) {
        self.memory.add_ram(GuestPhys::new(0), ram, ram.frames().range()).unwrap();
    }

    pub fn stop(&self) {
        stop(self.host, self.pci);
    }

    /// What its nested table has above its RAM: each guest range, with its host address.
    pub fn mapped(&self) -> Vec<(Range<u64>, u64)> {
        let mut mapped: Vec<(Range<u64>, u64)> = Vec::new();
        for run in self.memory.runs(GuestPhys::new(RAM_SIZE)..ADDRESS_LIMIT) {
            let (range, host) =
                (run.start.as_u64()..run.range().end.as_u64(), run.mapping.target.as_u64());
            match mapped.last_mut() {
                Some((last, at))
                    if last.end == range.start && *at + (last.end - last.start) == host =>
                {
                    last.end = range.end
                }
                _ => mapped.push((range, host)),
            }
        }
        mapped
    }

    pub fn read(&self, address: u64) -> Option<u64> {
        self.pci.read(self, Space::Mmio, address, Width::Dword)
    }

    pub fn write(&self, address: u64, value: u32) {
        assert!(self.access(Space::Mmio, address, Width::Dword, value.into()));
    }

    /// Writes as a vCPU does, and says whether anything claimed that.
    pub fn access(&self, space: Space, address: u64, width: Width, value: u64) -> bool {
        let is_claimed = self.pci.write(self, space, address, width, value);
        if is_claimed && self.pci.is_config_access(space, address) {
            block_on(self.pci.settle());
        }
        is_claimed
    }

    fn register(&self, slot: Bdf, offset: u16) -> u64 {
        let ecam = self.pci.root().ecam.unwrap().base;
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
    fn memory(&self) -> &Arc<AddressSpace> {
        &self.memory
    }

    fn emulates_any_of(&self, _: IoRange) -> bool {
        false
    }

    fn is_outranked(&self) -> bool {
        self.state().is_outranked
    }

    fn first_vcpu(&self) -> Destination {
        let direct = self.state().has_real_apic;
        Destination { cpu: 0, direct, is_critical: false }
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
