extern crate std;

use alloc::{sync::Arc, vec, vec::Vec};
use std::sync::Mutex;

use proptest::prelude::*;

use super::registers::{self, ADDRESS_ENABLE, capability};
use super::*;
use crate::{Board, Msi, PowerRequest, Space, Width};

const ECAM: u64 = 0xe000_0000;
const SLOT: u16 = 3 << 3;
const REGISTERS: u64 = 0x8000_0000;
const TABLE: u64 = 0x8000_1000;
const PENDING: u64 = 0x8000_1800;
const MSIX_CONTROL: u16 = 0x42;
const MESSAGE: Msi = Msi { address: 0xfee0_1000, data: 0x41 };

#[derive(Default)]
struct Recorder {
    messages: Mutex<Vec<Msi>>,
    rings: Mutex<Vec<(u16, u16)>>,
}

impl Board for Recorder {
    fn now(&self) -> u64 {
        0
    }
    fn ticks_per_second(&self) -> u64 {
        1_000_000
    }
    fn wake_at(&self, _deadline: u64) {}
    fn set_irq(&self, line: u8, _asserted: bool) {
        panic!("a PCI function drove line {line}");
    }
    fn send_msi(&self, message: Msi) {
        self.messages.lock().unwrap().push(message);
    }
    fn request_power(&self, request: PowerRequest) {
        panic!("a PCI function asked for {request:?}");
    }
}

impl Doorbells for Recorder {
    fn ring(&self, peer: u16, vector: u16) {
        self.rings.lock().unwrap().push((peer, vector));
    }
}

fn allocator() -> BarAllocator {
    BarAllocator { ports: 0x1000..0x1_0000, low: 0x8000_0000..0xd000_0000, high: 1 << 38..1 << 39 }
}

/// A bus with peer 5 of a 1 MiB region in `SLOT`.
struct Rig {
    board: Arc<Recorder>,
    bus: PciBus,
    ivshmem: Arc<Ivshmem>,
}

impl Rig {
    fn new() -> Self {
        let board = Arc::new(Recorder::default());
        let mut ivshmem = Ivshmem::new(5, 1 << 20, board.clone());
        allocator().assign(&mut ivshmem.config).unwrap();
        let ivshmem = Arc::new(ivshmem);
        let bus = PciBus::new(ECAM..ECAM + (1 << 28));
        bus.add(SLOT, ivshmem.clone()).unwrap();
        Self { board, bus, ivshmem }
    }

    fn read(&self, address: u64, width: Width) -> Option<u64> {
        self.bus.read(&*self.board, Space::Mmio, address, width)
    }

    fn write(&self, address: u64, width: Width, value: u64) -> bool {
        (self.bus).write(&*self.board, Space::Mmio, address, width, value)
    }

    fn out(&self, port: u64, width: Width, value: u32) -> bool {
        (self.bus).write(&*self.board, Space::Port, port, width, value.into())
    }

    fn input(&self, port: u64, width: Width) -> Option<u64> {
        self.bus.read(&*self.board, Space::Port, port, width)
    }

    /// Turns MSI-X on and programs vector 0, leaving it masked.
    fn program_msix(&self) {
        self.write(ecam(SLOT, registers::COMMAND), Width::Word, 0b110);
        self.write(ecam(SLOT, MSIX_CONTROL), Width::Word, 0x8000);
        self.write(TABLE, Width::Qword, MESSAGE.address);
        self.write(TABLE + 8, Width::Dword, MESSAGE.data.into());
    }

    fn messages(&self) -> Vec<Msi> {
        core::mem::take(&mut self.board.messages.lock().unwrap())
    }
}

fn ecam(function: u16, offset: u16) -> u64 {
    ECAM + (u64::from(function) << 12) + u64::from(offset)
}

#[test]
fn ports_and_ecam_reach_the_same_registers() {
    let rig = Rig::new();
    assert_eq!(rig.read(ecam(SLOT, 0), Width::Dword), Some(0x1110_1af4));
    rig.out(0xcf8, Width::Dword, ADDRESS_ENABLE | u32::from(SLOT) << 8);
    assert_eq!(rig.input(0xcfc, Width::Dword), Some(0x1110_1af4));
    assert_eq!(rig.input(0xcfe, Width::Word), Some(0x1110));
    assert_eq!(rig.input(0xcfd, Width::Byte), Some(0x1a));
    assert_eq!(rig.input(0xcff, Width::Word), Some(0xffff), "unaligned");
}

#[test]
fn what_is_not_ours_is_left_to_the_device_model() {
    let rig = Rig::new();
    assert_eq!(rig.read(ecam(4 << 3, 0), Width::Dword), None);
    assert!(!rig.out(0xcf8, Width::Dword, u32::from(SLOT) << 8));
    assert_eq!(rig.input(0xcfc, Width::Dword), None, "enable bit clear");
    assert!(rig.out(0xcf8, Width::Byte, 0xff), "narrow writes end here");
    assert_eq!(rig.input(0xcf8, Width::Dword), Some(u64::from(SLOT) << 8));
}

#[test]
fn a_wide_bar_reports_its_size_and_moves_above_4_gib() {
    let rig = Rig::new();
    let (low, high) = (ecam(SLOT, 0x18), ecam(SLOT, 0x1c));
    rig.write(low, Width::Dword, u64::MAX);
    rig.write(high, Width::Dword, u64::MAX);
    let probe = rig.read(high, Width::Dword).unwrap() << 32 | rig.read(low, Width::Dword).unwrap();
    assert_eq!(probe, 0xffff_ffff_fff0_000c);
    assert_eq!(Bar::from_probe(probe), rig.ivshmem.config.bar(2));
    assert_eq!(rig.ivshmem.config.decoded(2), None);
    rig.write(low, Width::Dword, 0x10_0000);
    rig.write(high, Width::Dword, 0x40);
    let moved = 0x40_0010_0000..0x40_0020_0000;
    assert_eq!(rig.ivshmem.config.decoded(2), Some(moved));
}

#[test]
fn a_bar_answers_only_where_it_is_now_and_while_it_is_enabled() {
    let rig = Rig::new();
    assert_eq!(rig.read(REGISTERS + 8, Width::Dword), Some(5));
    rig.write(ecam(SLOT, 0x10), Width::Dword, 0x9000_0000);
    assert_eq!(rig.read(REGISTERS + 8, Width::Dword), None);
    assert_eq!(rig.read(0x9000_0008, Width::Dword), Some(5));
    rig.write(ecam(SLOT, registers::COMMAND), Width::Word, 0);
    assert_eq!(rig.read(0x9000_0008, Width::Dword), None);
    rig.bus.reset(&*rig.board);
    assert_eq!(rig.read(REGISTERS + 8, Width::Dword), Some(5));
}

#[test]
fn a_masked_vector_waits_in_the_pending_bits() {
    let rig = Rig::new();
    rig.program_msix();
    rig.ivshmem.interrupt(&*rig.board, 0);
    assert_eq!(rig.messages(), []);
    assert_eq!(rig.read(PENDING, Width::Qword), Some(1));
    rig.write(TABLE + 12, Width::Dword, 0);
    assert_eq!(rig.messages(), [MESSAGE]);
    assert_eq!(rig.read(PENDING, Width::Qword), Some(0));
}

#[test]
fn the_function_mask_holds_every_vector_back() {
    let rig = Rig::new();
    rig.program_msix();
    rig.write(TABLE + 12, Width::Dword, 0);
    rig.write(ecam(SLOT, MSIX_CONTROL), Width::Word, 0xc000);
    rig.ivshmem.interrupt(&*rig.board, 0);
    rig.ivshmem.interrupt(&*rig.board, Ivshmem::VECTORS);
    assert_eq!(rig.messages(), []);
    rig.write(ecam(SLOT, MSIX_CONTROL), Width::Word, 0x8000);
    assert_eq!(rig.messages(), [MESSAGE]);
}

#[test]
fn a_reset_masks_the_table_and_drops_what_was_pending() {
    let rig = Rig::new();
    rig.program_msix();
    rig.ivshmem.interrupt(&*rig.board, 0);
    rig.bus.reset(&*rig.board);
    assert_eq!(rig.read(TABLE, Width::Qword), Some(0));
    assert_eq!(rig.read(TABLE + 8, Width::Qword), Some(1 << 32));
    assert_eq!(rig.read(PENDING, Width::Dword), Some(0));
}

#[test]
fn the_doorbell_names_a_peer_and_a_vector() {
    let rig = Rig::new();
    rig.write(REGISTERS + 12, Width::Dword, 0x0002_0007);
    assert_eq!(*rig.board.rings.lock().unwrap(), [(2, 7)]);
}

#[test]
fn a_second_function_sets_the_multi_function_bit() {
    let rig = Rig::new();
    let header_type = || rig.read(ecam(SLOT, 0x0c), Width::Dword);
    (rig.bus.add(SLOT + 8, Arc::new(Inert::host_bridge()))).unwrap();
    assert_eq!(header_type(), Some(0));
    (rig.bus.add(SLOT + 7, Arc::new(Inert::host_bridge()))).unwrap();
    assert_eq!(header_type(), Some(0x80_0000));
    let again = rig.bus.add(SLOT, Arc::new(Inert::host_bridge()));
    assert_eq!(again, Err(Occupied("ivshmem")));
}

#[test]
fn capabilities_form_a_list() {
    let mut config = ConfigSpace::new(Identity::default());
    let first = config.add_capability(capability::VENDOR_SPECIFIC, &[5, 0xaa, 0xbb]);
    let second = config.add_capability(capability::VENDOR_SPECIFIC, &[3]);
    assert_eq!(config.read(registers::STATUS, Width::Word), 0x10);
    assert_eq!(config.read(registers::CAPABILITIES, Width::Byte), 0x40);
    assert_eq!(config.read(first, Width::Dword), 0xaa05_4809);
    assert_eq!(config.read(second, Width::Dword), 0x0003_0009);
}

#[test]
fn msi_offers_one_vector_in_either_layout() {
    for (control, data, end) in [(0x0006, 0x58, 0x5c), (0x0186, 0x5c, 0x68)] {
        let mut config = ConfigSpace::new(Identity::default());
        let msi = MsiCapability::new(0x50, control);
        msi.define(&mut config);
        assert_eq!(msi.extent(), 0x50..end);
        config.write(0x54, Width::Dword, MESSAGE.address as u32);
        config.write(data, Width::Word, MESSAGE.data);
        config.write(0x52, Width::Word, 0xffff);
        assert_eq!(config.read(0x52, Width::Word), control & 0x80 | 1);
        assert_eq!(msi.message(&config), None, "not a bus master");
        config.write(registers::COMMAND, Width::Word, 0b100);
        assert_eq!(msi.message(&config), Some(MESSAGE));
    }
}

#[test]
fn large_bars_go_high_and_a_full_window_is_named() {
    let mut config = ConfigSpace::new(Identity::default());
    config.add_bar(0, Bar::new(BarKind::Memory64, 1 << 30));
    config.add_bar(2, Bar::new(BarKind::Ports, 32));
    allocator().assign(&mut config).unwrap();
    assert_eq!(config.decoded(0).unwrap().start, 1 << 38);
    assert_eq!(config.decoded(2), Some(0x1000..0x1020));
    let size = 1 << 31;
    config.add_bar(3, Bar::new(BarKind::Memory32, size));
    let refusal = allocator().assign(&mut config);
    assert_eq!(refusal, Err(NoRoom { index: 3, size }));
}

proptest! {
    #[test]
    fn no_access_panics_or_changes_the_identity(accesses in prop::collection::vec(
        (
            prop::sample::select(vec![
                (Space::Port, 0xcf8),
                (Space::Mmio, ecam(SLOT, 0)),
                (Space::Mmio, ecam(SLOT, 0xfc0)),
                (Space::Mmio, TABLE + 0x40),
                (Space::Mmio, PENDING - 8),
                (Space::Mmio, u64::MAX - 0x50),
            ]),
            0..0x50u64,
            prop::sample::select(vec![Width::Byte, Width::Word, Width::Dword, Width::Qword]),
            prop_oneof![any::<u64>(), Just(u64::MAX)],
        ),
        0..100,
    )) {
        let rig = Rig::new();
        for ((space, base), offset, width, value) in accesses {
            rig.bus.write(&*rig.board, space, base + offset, width, value);
            rig.bus.read(&*rig.board, space, base + offset, width);
            rig.ivshmem.interrupt(&*rig.board, offset as u16);
        }
        prop_assert_eq!(rig.read(ecam(SLOT, 0), Width::Dword), Some(0x1110_1af4));
    }
}
