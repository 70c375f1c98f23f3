//! The MSRs that kernels use without asking CPUID, and without being ready for a #GP.
//!
//! Each row names where that is written down. Windows is known only from what other hypervisors
//! have had to add for it.

use Access::{Reads, ReadsAndWrites, Writes};
use Vendor::{Amd, Both, Intel};

use super::probe::in_every_guest;

#[derive(Clone, Copy, PartialEq)]
enum Vendor {
    Intel,
    Amd,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Access {
    Reads,
    Writes,
    ReadsAndWrites,
}

#[rustfmt::skip]
const UNGUARDED: &[(&str, Vendor, Access, &[u32])] = &[
    ("Linux, cpu/intel.c", Intel, ReadsAndWrites, &[0x1a0, 0x140]),
    ("Linux, cpu/amd.c and mtrr/generic.c", Amd, Reads, &[0xc001_0015, 0xc001_0010]),
    ("Linux, pci/amd_bus.c", Amd, ReadsAndWrites, &[0xc001_001f]),
    ("Linux, process.c", Both, ReadsAndWrites, &[0x1d9]),
    ("FreeBSD, identcpu.c", Intel, ReadsAndWrites, &[0x1a0]),
    ("FreeBSD, identcpu.c, on family 15h", Amd, ReadsAndWrites, &[0xc001_1005]),
    ("FreeBSD, mca.c", Both, Reads, &[0x179]),
    ("OpenBSD, identcpu.c", Amd, ReadsAndWrites, &[0xc001_1029]),
    ("OpenBSD, tsc.c, and NetBSD, identcpu_subr.c", Amd, Reads, &[0xc001_0015, 0xc001_0064]),
    ("OpenBSD, amd64errata.c, on family 0Fh", Amd, ReadsAndWrites, &[0xc001_1021, 0xc001_1022, 0xc001_1023]),
    ("NetBSD, tsc.c", Both, Reads, &[0x10]),
    ("Windows Server 2019, by Xen's commit ce59e472b5", Both, Reads, &[0]),
    ("Windows 10, by Xen's commit ca88a43e66", Intel, Reads, &[0x3a]),
    ("Windows, by Xen's commit 3059178798", Intel, Reads, &[0x198, 0x199]),
    ("Windows 8, by Xen's commit 6280558224", Intel, Reads, &[0x19c]),
    ("Windows 10, by Xen's commit 5164e44885", Amd, ReadsAndWrites, &[0xc001_102c]),
    ("Windows, by Xen's msr.c", Intel, Writes, &[0x79]),
    ("Windows, by Xen's vmx.c", Intel, ReadsAndWrites, &[0x1a0]),
    ("Windows, by bhyve's xmsr.c", Amd, Reads, &[0xc001_0114]),
    ("Some guest of KVM, by its x86.c", Both, Reads, &[0x8b, 0x1db, 0x1dc, 0x1dd, 0x1de]),
    ("Some guest of KVM, by its x86.c", Intel, Reads, &[0x17, 0xce, 0xc1, 0x186, 0x606, 0x611, 0x619, 0x639, 0x641]),
    ("Some guest of KVM, by its x86.c", Amd, Reads, &[0xc001_0055, 0xc001_0058, 0xc001_0112, 0xc001_0113]),
    ("Some guest of KVM, by its x86.c", Amd, ReadsAndWrites, &[0xc001_0117, 0xc001_1023, 0xc001_102a]),
    ("Some guest of KVM, by its x86.c", Amd, Writes, &[0xc001_0020]),
    ("Some guest of Xen, by its svm.c", Amd, ReadsAndWrites, &[0xc001_001a, 0xc001_001d, 0xc001_0000, 0xc001_0200]),
];

#[test]
fn no_kernel_faults_on_an_msr_that_it_takes_for_granted() {
    in_every_guest(|guest| {
        let vendor = if guest.is_amd() { Amd } else { Intel };
        let mut faults = Vec::new();
        for &(who, _, access, msrs) in UNGUARDED.iter().filter(|it| [vendor, Both].contains(&it.1))
        {
            for &msr in msrs {
                if access != Writes && !guest.reads(msr) || access != Reads && !guest.writes(msr) {
                    faults.push(format!("{who}: {access:?} {msr:#x}"));
                }
            }
        }
        faults
    });
}

#[test]
fn no_guest_has_the_other_vendors_msrs() {
    in_every_guest(|guest| {
        let other = if guest.is_amd() { Intel } else { Amd };
        let msrs = UNGUARDED.iter().filter(|row| row.1 == other).flat_map(|row| row.3);
        let present = msrs.filter(|&&msr| guest.reads(msr) || guest.writes(msr));
        present.map(|msr| format!("it has {msr:#x}")).collect()
    });
}

#[test]
fn no_write_to_such_an_msr_reaches_the_hardware() {
    in_every_guest(|guest| {
        let before = guest.rig.host.board().msrs.clone();
        for &msr in UNGUARDED.iter().flat_map(|row| row.3) {
            _ = guest.rig.wrmsr(guest.who, msr, 0x1234_5678);
        }
        let has_changed = guest.rig.host.board().msrs != before;
        let passed = guest.rig.guest(guest.who).borrow().passed_msr_writes.clone();
        let is_passed = UNGUARDED.iter().flat_map(|row| row.3).any(|msr| passed.contains(msr));
        Vec::from_iter((has_changed || is_passed).then(|| "it reaches the host's".into()))
    });
}
