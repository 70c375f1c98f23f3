//! Plays a string of bytes as what hostile guests do. The property test and the fuzzer share it.

use std::ops::Range;

use bulkhead_abi::{Id, PassthroughInterrupt, PciDevice, io::IoRequest};
use bulkhead_devices::{Space, Width, pci::registers};
use bulkhead_hal::{Exit, Permissions, TableFormat};
use bulkhead_hal::{Host, HostEvent};
use bulkhead_mm::{ADDRESS_LIMIT, Run, World};
use bulkhead_scenario::{
    Bdf, Flag, PciPassthrough, Scenario, Severity,
    VmKind::{PostLaunched, PreLaunched, Service},
};
use bulkhead_types::cpu_state::gpr::*;
use bulkhead_types::task::block_on;
use bulkhead_types::{GuestPhys, ranges::overlap};
use bulkhead_vmm::vm::State;

use super::fake::{
    MEMORY, MILLISECOND, Rig,
    cards::{CARD_BAR, MSI, MSIX, TABLE, board, card},
    config,
    hardware::EXPRESS,
};

const SAFETY: usize = 1;
const CANARY: u64 = 0x5afe_5afe_5afe_5afe;
/// The Service VM's parameters and its I/O requests share these two pages.
const WORK: u64 = 0x20_0000;
/// The safety VM's card, that of the VM with a secure world, and the Service VM's two.
const CARDS: [Bdf; 4] =
    [Bdf::new(0, 4, 0), Bdf::new(0, 5, 0), Bdf::new(0, 6, 0), Bdf::new(0, 7, 0)];
/// From one card's BAR to the next one's.
const BAR_STRIDE: u64 = 0x10_0000;

/// A Service VM with two VMs to launch, a VM with a secure world, and one that must stay safe.
pub fn rig() -> Rig {
    rig_with(TableFormat::Ept)
}

pub fn rig_with(nested: TableFormat) -> Rig {
    let with = |flags: &[Flag], vm| bulkhead_scenario::Vm { flags: flags.into(), ..vm };
    let mut vms = vec![
        config("service", Service, &[0]),
        config("safety", PreLaunched, &[1]),
        with(&[Flag::SecureWorld], config("trusting", PreLaunched, &[2])),
        with(&[Flag::SecureWorld], config("a", PostLaunched, &[0])),
        with(&[Flag::RealTime], config("b", PostLaunched, &[3])),
    ];
    vms[SAFETY].severity = Some(Severity::Safety);
    for (vm, address) in vms[SAFETY..].iter_mut().zip(&CARDS[..2]) {
        vm.passthrough.pci = vec![PciPassthrough { address: *address, ..Default::default() }];
    }
    let cards = (0..).zip(CARDS).map(|(index, at)| (at, card(CARD_BAR + index * BAR_STRIDE)));
    let rig =
        Rig::with_format(Scenario { vms, ..Default::default() }, board(cards), nested).unwrap();
    rig.poke(SAFETY, WORK, &CANARY);
    rig
}

struct Script<'a>(std::slice::Iter<'a, u8>);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or(0)
    }

    /// Mostly a value that means something: a small number, a name, or an address.
    fn word(&mut self) -> u64 {
        let (kind, small) = (self.byte(), u64::from(self.byte()));
        match kind % 10 {
            0 | 1 => small % 4,
            2 => small,
            3 => WORK + small * 8,
            4 => WORK + (small % 2) * 0x1000,
            5 => small << 12,
            6 => MEMORY - small,
            7 => 0u64.wrapping_sub(small),
            8 => small << 32 | u64::from(self.byte()),
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    fn exit(&mut self) -> (Exit, [(usize, u64); 3]) {
        let (port, size) =
            (u16::from_le_bytes([self.byte(), self.byte() % 16]), 1 << (self.byte() % 3));
        let (first, second) = (self.word(), self.word());
        let msr = [0x800, 0x6e0, 0, 0x200, 0xc000_0080, 0x4b56_4d00][usize::from(self.byte()) % 6]
            + u64::from(port % 64);
        let exit = match self.byte() % 16 {
            0..=2 => Exit::PortRead { port, size },
            3..=5 => Exit::PortWrite { port, size },
            6 => Exit::MsrRead,
            7..=9 => Exit::MsrWrite,
            10 => Exit::Cpuid,
            11 => Exit::NestedFault {
                address: GuestPhys::new(first),
                access: Permissions::WRITE,
                during_event: false,
            },
            12 => Exit::Xsetbv,
            13 => Exit::TripleFault,
            _ => return self.hypercall(),
        };
        (exit, [(RAX, first), (RDX, second), (RCX, msr)])
    }

    fn hypercall(&mut self) -> (Exit, [(usize, u64); 3]) {
        let id = Id::ALL[usize::from(self.byte()) % Id::ALL.len()];
        (Exit::Hypercall, [(R8, id as u64), (RDI, self.word()), (RSI, self.word())])
    }
}

/// Has whichever guest was last made on a CPU, or the Service VM, exit when it next runs.
fn make_exit(rig: &mut Rig, cpu: Option<usize>, (exit, registers): (Exit, [(usize, u64); 3])) {
    if let Some(guest) = cpu.map_or_else(|| Some(rig.guest((0, 0))), |cpu| rig.newest_guest(cpu)) {
        registers
            .into_iter()
            .for_each(|(register, value)| guest.borrow_mut().general[register] = value);
        guest.borrow_mut().next_exit = Some(exit);
        guest.borrow_mut().delivered.clear();
    }
    rig.pass(1);
}

/// Has a VM write and read a register of a card's configuration space, or one in or near its MSI-X
/// table.
fn touch_card(rig: &Rig, script: &mut Script) {
    let vm = rig.vmm.vms.get([0, 2, 3, 4][usize::from(script.byte()) % 4]);
    let Some(vm) = vm.filter(|vm| vm.state() == State::Running) else { return };
    let ecam = vm.pci.root().ecam.unwrap().base;
    let read = |address| vm.pci.read(&*vm, Space::Mmio, address, Width::Dword);
    let slots = (1..12).map(|slot| ecam + (slot << 15)).filter(|&slot| read(slot).is_some());
    let Some(slot) = slots.cycle().nth(usize::from(script.byte() % 4)) else { return };
    for _ in 0..=script.byte() % 8 {
        let (kind, offset) = (script.byte(), u64::from(script.byte()));
        let half = |index| read(slot + u64::from(registers::bar(index))).unwrap();
        let table = (half(1) << 32 | half(0) & !0xf) + TABLE;
        let (address, likely_value) = match kind % 8 {
            0 => (slot + u64::from(registers::COMMAND), 0b110),
            1 => (slot + u64::from(MSI) + offset % 4 * 4, 0xfee1_0040),
            2 => (slot + u64::from(MSIX), 1 << 31),
            3 => (slot + u64::from(EXPRESS) + 8, 1 << 15),
            4 => (slot + u64::from(registers::bar(0)), (offset << 14) + 0xfe00_0000),
            5 => (slot + (offset << (kind >> 6)), u64::MAX),
            6 => (table + offset % 16 * 4, [0xfee0_0000, 0, 0x40, 0][offset as usize % 4]),
            _ => (table - 64 + offset, 0),
        };
        let (width, value) = match script.byte() {
            ..160 => (Width::Dword, likely_value),
            other => (Width::from_bytes(1 << (other % 4)).unwrap(), script.word()),
        };
        vm.pci.write(&*vm, Space::Mmio, address, width, value);
        block_on(vm.pci.settle());
        vm.pci.read(&*vm, Space::Mmio, address, width);
    }
}

/// Has the Service VM lend a card and its line to a VM, or take them back, with the VM stopped.
fn lend_card(rig: &mut Rig, script: &mut Script) {
    let (vm, choice) = (u64::from(script.byte() % 2) + 1, usize::from(script.byte()));
    let (physical_bdf, virtual_bdf) = (CARDS[choice % 4].0, CARDS[choice / 4 % 4].0);
    let function = PciDevice { physical_bdf, virtual_bdf, ..Default::default() };
    let virtual_pin = u32::from(script.byte() % 32);
    let intx =
        PassthroughInterrupt { physical_bdf, virtual_bdf, virtual_pin, ..Default::default() };
    let (function, intx) = (rig.poke(0, WORK, &function), rig.poke(0, WORK + 0x40, &intx));
    let change = match choice / 16 % 4 {
        0 => [(Id::ResetPassthroughInterrupt, intx), (Id::DeassignPciDevice, function)],
        _ => [(Id::AssignPciDevice, function), (Id::SetPassthroughInterrupt, intx)],
    };
    let calls = [(Id::PauseVm, 0), (Id::ResetVm, 0), change[0], change[1], (Id::StartVm, 0)];
    for (id, second) in calls {
        make_exit(rig, None, (Exit::Hypercall, [(R8, id as u64), (RDI, vm), (RSI, second)]));
        // A call waits for the reset of a device, which takes up to a second or so.
        for _ in 0..40 {
            if rig.guest((0, 0)).borrow().is_busy() {
                rig.host.board().now += 50 * MILLISECOND;
                rig.settle();
            }
        }
    }
}

/// Panics if the VMM does, or if anything reaches the safety VM.
pub fn play(rig: &mut Rig, script: &[u8]) {
    let mut script = Script(script.iter());
    while script.0.len() > 0 {
        match script.byte() % 12 {
            0..=2 => make_exit(rig, None, script.hypercall()),
            3 | 4 => make_exit(rig, Some([0, 2, 3][usize::from(script.byte()) % 3]), script.exit()),
            5 => {
                let state = WORK + 0x1000 + IoRequest::STATE_OFFSET as u64;
                rig.poke(0, state, &u32::from(script.byte() % 5));
            }
            8 | 9 => touch_card(rig, &mut script),
            10 => lend_card(rig, &mut script),
            11 => {
                rig.host.board().events.push_back(HostEvent::Device(script.byte()));
                rig.pass(1);
            }
            _ => {
                let vm = [0, 0, 2][usize::from(script.byte()) % 3];
                // A secure world may have taken the page.
                rig.ram(vm).write(
                    GuestPhys::new(WORK + u64::from(script.byte()) * 4),
                    &script.word().to_le_bytes(),
                );
            }
        }
        rig.vmm.vms.iter().for_each(|vm| _ = vm.power_on());
    }
    rig.log();
    rig.host.board().sent.clear();
    rig.hardware.state().writes.clear();
    rig.hardware.state().resets.clear();
    rig.host.board().direct_interrupts.clear();

    let safety = rig.vm(SAFETY);
    assert_eq!((safety.state(), rig.peek(SAFETY, WORK)), (State::Running, Some(CANARY)));
    assert_eq!(rig.guest((SAFETY, 0)).borrow().delivered, []);
    let start = safety.memory.lookup(World::Normal, GuestPhys::new(0)).unwrap().target;
    let size = MEMORY as usize;
    for vm in rig.vmm.vms.iter().filter(|vm| vm.config.id != SAFETY) {
        for Run { size: length, mapping, .. } in vm.memory.runs(GuestPhys::new(0)..ADDRESS_LIMIT) {
            assert!(
                mapping.target + length <= start || start + size <= mapping.target,
                "{} reaches the safety VM",
                vm.name()
            );
            let target = mapping.target.as_usize() as u64;
            assert!(!overlap(
                &(target..target + length as u64),
                &(CARD_BAR..CARD_BAR + BAR_STRIDE)
            ));
        }
    }
    check_cards(rig, start.as_usize() as u64..(start + size).as_usize() as u64);
}

/// No real BAR has moved, and no other card's DMA or interrupts can reach the safety VM.
fn check_cards(rig: &Rig, safe_ram: Range<u64>) {
    let iommu = rig.hardware.iommu.unwrap();
    for (index, at) in (0..).zip(CARDS) {
        let real = &rig.hardware.functions[&at];
        let bar = u64::from(real.read(registers::bar(0), Width::Dword) & !0xf);
        let decodes = real.command().contains(registers::Command::MEMORY);
        assert!(bar == CARD_BAR + index * BAR_STRIDE || !decodes && index != 0, "{at} has moved");
        let reaches = iommu.reach(at).iter().any(|range| overlap(range, &safe_ram));
        assert_eq!(reaches, index == 0, "the DMA of {at}");
    }
    let safe_apic = rig.host.apic_ids()[1];
    assert!(iommu.state().entries.values().flatten().all(|entry| entry.1 != safe_apic));
}
