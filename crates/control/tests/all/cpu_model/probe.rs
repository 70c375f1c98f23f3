//! VMs of each kind on a real processor, and what their guests can find out about it.

use bulkhead_hal::{Capabilities, Exit};
use bulkhead_platform::virtualization::{Cpu, mitigations::has_spec_ctrl};
use bulkhead_processors::{ALL, EBX, Processor};
use bulkhead_scenario::Flag;
use bulkhead_scenario::VmKind::{PostLaunched, PreLaunched, Service};
use bulkhead_types::cpu_state::{Register, Segment, SegmentRegister, SegmentRights, gpr::*};

use crate::fake::{Rig, Who, config, host};
use crate::post_launched::launch;

const KINDS: [&str; 4] = ["service", "lent", "plain", "real-apic"];
pub const PLAIN: Who = (2, 0);

/// Leaf 0x8000_001d of `ZEN_3`'s dump. It stands in for that of every AMD processor.
const AMD_CACHES: [[u32; 4]; 4] = [
    [0x4121, 0x01c0_003f, 0x3f, 0],
    [0x4122, 0x01c0_003f, 0x3f, 0],
    [0x4143, 0x01c0_003f, 0x3ff, 2],
    [0x2_c163, 0x03c0_003f, 0x1_7fff, 1],
];

/// Puts the processor into the next board.
pub fn install(processor: &Processor) {
    const RECORDED: [u32; 6] = [0x3a, 0x8b, 0x8c, 0x10a, 0xc001_0015, 0xc001_1029];
    let (cpu, known) = (processor.clone(), |msr| Some((msr, processor.read_msr(msr)?)));
    let mut fake = host::Processor::new(move |leaf, subleaf| match leaf {
        0x8000_001d => AMD_CACHES.get(subleaf as usize).copied().unwrap_or_default(),
        _ => cpu.cpuid(leaf, subleaf),
    });
    fake.msrs = RECORDED.into_iter().filter_map(known).collect();
    fake.capabilities |= Capabilities::INVPCID | Capabilities::XSAVES;
    fake.capabilities.set(Capabilities::SPECULATION_CONTROL, has_spec_ctrl(processor));
    fake.install();
}

/// One VM of each of [`KINDS`], on the processor that is installed.
pub fn boot() -> Rig {
    let [service, lent, plain, real_apic] = KINDS;
    let mut real_apic = config(real_apic, PreLaunched, &[3]);
    real_apic.flags = vec![Flag::RealTime, Flag::LapicPassthrough];
    let mut rig = Rig::new([
        config(service, Service, &[0]),
        config(lent, PostLaunched, &[1]),
        config(plain, PreLaunched, &[2]),
        real_apic,
    ]);
    launch(&mut rig, lent);
    rig
}

pub fn boot_on(processor: &Processor) -> Rig {
    install(processor);
    boot()
}

/// Runs `check` in each kind of VM on each processor, and fails with all that it has found.
pub fn in_every_guest(check: impl Fn(&mut Probe) -> Vec<String>) {
    let mut faults = Vec::new();
    for processor in &ALL {
        let mut rig = boot_on(processor);
        for (vm, kind) in KINDS.into_iter().enumerate() {
            let found = check(&mut Probe { rig: &mut rig, who: (vm, 0) }).into_iter();
            faults.extend(found.map(|fault| format!("{}, {kind}: {fault}", processor.name)));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

pub struct Probe<'a> {
    pub rig: &'a mut Rig,
    pub who: Who,
}

impl Probe<'_> {
    /// As kernels do, it believes no leaf beyond the last that is announced.
    pub fn cpuid(&mut self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let last = super::cpuid(self.rig, self.who, leaf & !0xff, 0)[0];
        if leaf <= last { super::cpuid(self.rig, self.who, leaf, subleaf) } else { [0; 4] }
    }

    pub fn is_amd(&mut self) -> bool {
        self.cpuid(0, 0)[EBX] == u32::from_le_bytes(*b"Auth")
    }

    fn is_passed(&self, msr: u32) -> bool {
        self.rig.guest(self.who).borrow().passed_msr_writes.contains(&msr)
    }

    pub fn reads(&mut self, msr: u32) -> bool {
        self.is_passed(msr) || self.rig.rdmsr(self.who, msr).is_ok()
    }

    /// Whether it can write what it has read, or zero if it cannot read.
    pub fn writes(&mut self, msr: u32) -> bool {
        let value = self.rig.rdmsr(self.who, msr).unwrap_or(0);
        self.is_passed(msr) || self.rig.wrmsr(self.who, msr, value).is_ok()
    }

    pub fn sets_xcr0(&mut self, bits: u64) -> bool {
        self.rig.exit(self.who, Exit::Xsetbv, &[(RAX, bits), (RCX, 0), (RDX, 0)]).is_ok()
    }

    /// Runs MOV to CR4 in long mode, which is where every bit is allowed.
    pub fn sets_cr4(&mut self, bit: u8) -> bool {
        const PAE: u64 = 1 << 5;
        let (vm, guest) = (self.who.0, self.rig.guest(self.who));
        self.rig.poke(vm, 0x5000, &0x6023_u64);
        self.rig.poke(vm, 0x6000, &0x7023_u64);
        self.rig.poke(vm, 0x7000, &0xe3_u64);
        let rights = SegmentRights::from_bits_retain(0xa09b);
        let code = Segment { rights, limit: u32::MAX, ..Segment::default() };
        guest.borrow_mut().segments.insert(SegmentRegister::Cs, code);
        guest.borrow_mut().registers.extend([
            (Register::Rip, self.rig.poke(vm, 0x8000, &[0x0f_u8, 0x22, 0xe0])),
            (Register::Cr0, 0x8000_0031),
            (Register::Cr3, 0x5000),
            (Register::Cr4, PAE),
            (Register::Efer, 0x500),
        ]);
        let outcome = self.rig.exit(self.who, Exit::Emulate, &[(RAX, PAE | 1 << bit)]);
        outcome.is_ok() && guest.borrow().registers[&Register::Cr4] >> bit & 1 != 0
    }
}
