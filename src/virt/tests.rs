//! The parts of the back ends that touch no hardware, tested on the workstation.

#[path = "vmx/false_delivery.rs"]
mod false_delivery;
#[path = "quirks.rs"]
mod quirks;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;

use bulkhead_platform::virtualization::{Cpu, Extension, svm};
use bulkhead_types::apic::{ApicPage, IRR, ISR};
use bulkhead_types::cpu_state::{CpuState, Register, Segment, SegmentRegister, gpr::RSP};
use bulkhead_types::ram::{Page, Ram, page_offset, write_page};
use quirks::Quirks;
use zerocopy::{Immutable, IntoBytes};

/// What [`Quirks::detect`] may look at.
#[derive(Clone, Copy, Default)]
struct Beneath {
    hypervisor: Option<[u8; 4]>,
    signature: u32,
    has_x2apic: bool,
    svm_features: u32,
    vmx_basic: u64,
    vmx_misc: u64,
}

impl Cpu for Beneath {
    fn cpuid(&self, leaf: u32, _: u32) -> [u32; 4] {
        let features =
            u32::from(self.hypervisor.is_some()) << 31 | u32::from(self.has_x2apic) << 21;
        match leaf {
            1 => [self.signature, 0, features, 0],
            0x4000_0000 => [0, u32::from_le_bytes(self.hypervisor.unwrap_or_default()), 0, 0],
            0x8000_000a => [1, 0, 0, self.svm_features],
            _ => [0; 4],
        }
    }

    fn msr(&self, index: u32) -> u64 {
        match index {
            0x480 => self.vmx_basic,
            0x485 => self.vmx_misc,
            _ => 0,
        }
    }
}

fn on_svm(cpu: Beneath) -> Quirks {
    let capabilities = svm::Capabilities {
        next_rip: true,
        decode_assists: true,
        bus_lock_threshold: false,
        flush_by_asid: true,
        gigabyte_pages: true,
    };
    Quirks::detect(Extension::Svm(capabilities), &cpu)
}

#[test]
fn only_qemus_own_cpu_has_qemus_quirks_and_each_version_has_its_own() {
    let under = |name: &[u8; 4], has_x2apic| {
        on_svm(Beneath { hypervisor: Some(*name), has_x2apic, ..Beneath::default() })
    };
    assert_eq!(on_svm(Beneath::default()).to_string(), "none");
    assert_eq!(under(b"KVMK", true), Quirks::REWRITTEN_VMCALL);
    let (old, new) = (under(b"TCGT", false), under(b"TCGT", true));
    assert!((old & new).contains(Quirks::STICKY_BREAKPOINTS));
    assert_eq!(old - new, Quirks::HOST_INTERRUPT_SHADOW);
    assert_eq!(new - old, Quirks::CR_READS_AS_CR0 | Quirks::EARLY_XSETBV_EXIT);
}

#[test]
fn bochs_ryzen_is_told_from_the_real_one_and_from_a_guest_of_kvm() {
    let real = Beneath { signature: 0x80_0f11, svm_features: 0x1_bcff, ..Beneath::default() };
    let bochs = Beneath { svm_features: 0x44f, ..real };
    assert_eq!(on_svm(real), Quirks::empty());
    assert!(on_svm(bochs).contains(Quirks::MASKED_VIRTUAL_INTERRUPT));
    assert_eq!(on_svm(Beneath { hypervisor: Some(*b"KVMK"), ..bochs }), Quirks::REWRITTEN_VMCALL);
}

#[test]
fn bochs_recent_intel_models_are_told_from_a_real_cpu_of_the_same_vmcs_revision() {
    let real =
        Beneath { vmx_basic: 0xda_0400_0000_0004, vmx_misc: 0x7004_c1e7, ..Beneath::default() };
    let bochs = Beneath { vmx_basic: 0x1d8_1000_0000_0004, vmx_misc: 0x6004_01e0, ..real };
    assert!(!quirks::is_recent_intel_in_bochs(&real));
    assert!(quirks::is_recent_intel_in_bochs(&bochs));
    assert!(!quirks::is_recent_intel_in_bochs(&Beneath { hypervisor: Some(*b"KVMK"), ..bochs }));
}

#[derive(Default)]
struct Registers {
    general: [u64; 16],
    others: BTreeMap<Register, u64>,
    segments: BTreeMap<SegmentRegister, Segment>,
}

impl CpuState for Registers {
    fn gpr(&self, index: usize) -> u64 {
        self.general[index]
    }

    fn set_gpr(&mut self, index: usize, value: u64) {
        self.general[index] = value;
    }

    fn get(&self, register: Register) -> u64 {
        self.others.get(&register).copied().unwrap_or(0)
    }

    fn set(&mut self, register: Register, value: u64) {
        self.others.insert(register, value);
    }

    fn segment(&self, register: SegmentRegister) -> Segment {
        self.segments.get(&register).copied().unwrap_or_default()
    }

    fn set_segment(&mut self, register: SegmentRegister, segment: Segment) {
        self.segments.insert(register, segment);
    }

    fn privilege(&self) -> u8 {
        0
    }

    fn xmm(&self, _: usize) -> u128 {
        unreachable!("a delivery involves no XMM register")
    }

    fn set_xmm(&mut self, _: usize, _: u128) {
        unreachable!("a delivery involves no XMM register")
    }
}

struct SmallRam(Vec<Page>);

impl SmallRam {
    fn poke<T: IntoBytes + Immutable + ?Sized>(&self, address: u64, value: &T) {
        write_page(self.page(address).unwrap(), page_offset(address), value.as_bytes());
    }
}

impl Ram for SmallRam {
    fn page(&self, address: u64) -> Option<&Page> {
        self.0.get(address as usize / 4096)
    }

    fn writable_page(&self, address: u64) -> Option<&Page> {
        self.page(address)
    }

    fn address_bits(&self) -> u8 {
        46
    }
}

const VECTOR: u8 = 0x40;
const IDT: u64 = 0x4000;
const FRAME: u64 = 0x5000;
const CODE: u16 = 0x10;
const INTERRUPTED: u64 = 0x7777;
const OFF: u64 = 0x2;
const ON: u64 = 0x202;

/// Puts a guest `progress` bytes into its handler, above a frame with these flags, as if the host
/// had interrupted it there. Gives its stack pointer if the delivery was undone.
fn interrupt(long_mode: bool, flags: u64, progress: u64) -> Option<u64> {
    use Register::*;
    let ram = SmallRam((0..8).map(|_| [const { AtomicU64::new(0) }; 512]).collect());
    let (frame, vector) = ([INTERRUPTED, CODE.into(), flags, 0x6000], u64::from(VECTOR));
    let (handler, mode) = if long_mode {
        ram.poke(0x1000, &0x2003_u64);
        ram.poke(0x2000, &0x3003_u64);
        ram.poke(0x3000, &0x83_u64);
        ram.poke(IDT + vector * 16, &[0x4567, CODE, 0x8e00, 0x8123, 0xfffe, 0xffff, 0, 0]);
        ram.poke(FRAME, &frame);
        (0xffff_fffe_8123_4567, [0x8000_0001, 0x1000, 0x20, 0x500])
    } else {
        ram.poke(IDT + vector * 8, &[0x4567, CODE, 0x8e00, 0x8123]);
        ram.poke(FRAME, &frame.map(|word| word as u32));
        (0x8123_4567, [1, 0, 0, 0])
    };
    let mut cpu = Registers::default();
    cpu.others.extend([Cr0, Cr3, Cr4, Efer].into_iter().zip(mode));
    cpu.set(Rip, handler + progress);
    cpu.set_gpr(RSP, FRAME);
    cpu.set_segment(SegmentRegister::Cs, Segment { selector: CODE, ..Segment::default() });
    cpu.set_segment(SegmentRegister::Idtr, Segment { base: IDT, ..Segment::default() });
    let apic = ApicPage::zeroed();
    apic.set_vector(ISR, VECTOR, true);

    let is_undone = false_delivery::undo(&mut cpu, &ram, &apic).is_some();
    assert_eq!(cpu.get(Rip) == INTERRUPTED, is_undone);
    assert_eq!(
        [ISR, IRR].map(|register| apic.has_vector(register, VECTOR)),
        [!is_undone, is_undone]
    );
    is_undone.then_some(cpu.gpr(RSP))
}

#[test]
fn a_delivery_with_interrupts_off_is_undone() {
    assert_eq!(interrupt(true, OFF, 0), Some(0x6000));
    assert_eq!(interrupt(false, OFF, 0), Some(FRAME + 12));
}

#[test]
fn a_true_delivery_and_a_handler_under_way_are_left_alone() {
    for long_mode in [true, false] {
        assert_eq!(interrupt(long_mode, ON, 0), None);
        assert_eq!(interrupt(long_mode, OFF, 1), None);
    }
}
