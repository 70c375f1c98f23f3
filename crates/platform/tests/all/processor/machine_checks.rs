use bulkhead_platform::processor::machine_check::{
    Capabilities, GlobalStatus, Record, Status, Verdict, judge, local_signalling,
};
use bulkhead_platform::processor::{MsrChange, Vendor};
use bulkhead_processors::*;

const RIPV: GlobalStatus = GlobalStatus::RIPV;
const RIPV_AND_EIPV: GlobalStatus = GlobalStatus::all();
/// A load has consumed a bad line, and a patrol scrub has found one (SDM volume 3, 17.9.3).
const CONSUMED: u64 = 0xbd80_0000_0000_0134;
const SCRUBBED: u64 = 0xbd00_0000_0000_00c0;
const CORRECTED: u64 = 0x9c00_0000_0000_009f;
const CORRUPT: u64 = 0xb200_0000_0000_0001;
const AMD_POISON: u64 = 0xbc00_0800_0001_0135;

fn record(status: u64) -> Record {
    Record { bank: 1, status: Status::from_bits_retain(status), address: 0x1234_5000, misc: 0x8c }
}

/// In a guest, and in the hypervisor.
fn verdicts(capabilities: Capabilities, global: GlobalStatus, statuses: &[u64]) -> [Verdict; 2] {
    [true, false]
        .map(|in_guest| judge(capabilities, global, statuses.iter().copied().map(record), in_guest))
}

#[test]
fn of_the_cpus_that_hear_a_broadcast_only_the_one_that_met_the_error_loses_its_guest() {
    let xeon = Capabilities::SER_P;
    // The sibling thread sees the same bank.
    for seen in [&[][..], &[CONSUMED], &[SCRUBBED], &[CORRECTED]] {
        assert_eq!(verdicts(xeon, RIPV, seen), [Verdict::GoesOn; 2]);
    }
    let met = [Verdict::GuestIsLost, Verdict::Fatal(record(CONSUMED))];
    assert_eq!(verdicts(xeon, RIPV_AND_EIPV, &[CORRECTED, CONSUMED]), met);
    assert_eq!(verdicts(xeon, GlobalStatus::empty(), &[CONSUMED]), met);
    assert_eq!(verdicts(xeon, RIPV_AND_EIPV, &[])[0], Verdict::GuestIsLost);
}

#[test]
fn without_software_recovery_any_uncorrected_error_is_this_cpus() {
    let met = [Verdict::GuestIsLost, Verdict::Fatal(record(AMD_POISON))];
    assert_eq!(verdicts(Capabilities::empty(), RIPV, &[AMD_POISON]), met);
    assert_eq!(verdicts(Capabilities::empty(), RIPV, &[CORRECTED]), [Verdict::GoesOn; 2]);
}

#[test]
fn a_corrupt_context_is_fatal_wherever_it_is_met() {
    let fatal = [Verdict::Fatal(record(CORRUPT)); 2];
    assert_eq!(verdicts(Capabilities::SER_P, RIPV, &[SCRUBBED, CORRUPT]), fatal);
}

#[test]
fn only_a_physical_address_of_lost_data_is_held_against_a_vm() {
    let address = Some(0x1234_5000);
    assert_eq!(record(CONSUMED).lost_memory(Vendor::Intel), address);
    assert_eq!(record(SCRUBBED).lost_memory(Vendor::Intel), address);
    assert_eq!(record(CORRECTED).lost_memory(Vendor::Intel), None);
    let linear = Record { misc: 0x4c, ..record(CONSUMED) };
    assert_eq!(linear.lost_memory(Vendor::Intel), None);
    // AMD gives the lowest valid bit above the address. Its memory controllers count in their own way.
    let poison = Record { address: 6 << 56 | 0x1234_5000, ..record(AMD_POISON) };
    assert_eq!(poison.lost_memory(Vendor::Amd), address);
    assert_eq!(record(SCRUBBED).lost_memory(Vendor::Amd), None);
}

#[test]
fn local_signalling_needs_the_cpu_and_the_firmware() {
    let with = |capabilities, control| {
        local_signalling(&ICE_LAKE_XEON.with_msr(0x179, capabilities).with_msr(0x3a, control))
    };
    assert_eq!(with(0x0f00_0c14, 0x10_0005), Some(MsrChange::set(0x4d0, 1)));
    assert_eq!(with(0x0f00_0c14, 0x5), None);
    assert_eq!(with(0x0c14, 0x10_0005), None);
}
