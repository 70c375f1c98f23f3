//! No bytes and no state make the emulator panic, or make more accesses than can be replayed.

use bulkhead_emulator::{
    GateEvent, Paging, Stop, TaskSwitchCause, emulate_mmio, hypercall_length, instruction_length,
    state::{CpuState, Exception, Register, Segment, SegmentRights},
    switch_task,
};
use proptest::{
    array::uniform16, collection::vec, prelude::*, sample::select, test_runner::RngSeed,
};

use crate::{
    fake::{DEVICE, Fake, PAGE, TABLES},
    tasks::{GDT, NEW, NEW_TSS, two_tasks},
};

/// Mostly near the edges of RAM, pages and address spaces.
fn value() -> impl Strategy<Value = u64> {
    let edges = select(&[0, DEVICE, DEVICE + PAGE, 1 << 16, 1 << 32, 1 << 47][..]);
    let near = (edges, -17..17i64).prop_map(|(edge, by)| edge.wrapping_add_signed(by));
    prop_oneof![1 => any::<u64>(), 4 => near]
}

#[derive(Clone, Debug)]
enum Damage {
    Register(Register, u64),
    Segment(usize, u64, u32, u32),
    Memory(u64, u64),
}

fn damage() -> impl Strategy<Value = Vec<Damage>> {
    use Register::{Cr0, Cr3, Cr4, Debug, Efer, Rflags, Rip};
    let registers = select(&[Rip, Rflags, Cr0, Cr3, Cr4, Efer, Debug(0), Debug(7)][..]);
    let places = (select(&[GDT, NEW_TSS, TABLES, TABLES + PAGE][..]), 0..0x68u64);
    let one = prop_oneof![
        (registers, value()).prop_map(|(register, value)| Damage::Register(register, value)),
        (0..10usize, value(), value(), any::<u32>()).prop_map(|(index, base, limit, rights)| {
            Damage::Segment(index, base, limit as u32, rights)
        }),
        (places, value())
            .prop_map(|((start, offset), value)| Damage::Memory(start + offset, value)),
    ];
    vec(one, 0..4)
}

fn inflict(fake: &mut Fake, damage: Vec<Damage>) {
    for damage in damage {
        match damage {
            Damage::Register(register, value) => fake.cpu.set(register, value),
            Damage::Memory(address, value) => fake.write(address, &value.to_le_bytes()),
            Damage::Segment(index, base, limit, rights) => {
                fake.cpu.segments[index] = Segment {
                    selector: limit as u16,
                    base,
                    limit,
                    rights: SegmentRights::from_bits_truncate(rights),
                };
            }
        }
    }
}

fn config(factor: u32) -> ProptestConfig {
    let defaults = ProptestConfig::default();
    ProptestConfig {
        cases: defaults.cases * factor,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..defaults
    }
}

proptest! {
    #![proptest_config(config(8))]

    #[test]
    fn any_instruction_ends_and_one_that_does_not_finish_leaves_rip_alone(
        bitness in select(&[16, 32, 64][..]),
        prefixes in vec(select(&[0x0f, 0x0f, 0x66, 0x67, 0xf0, 0xf2, 0xf3, 0x48, 0x64][..]), 0..3),
        code in any::<[u8; 15]>(),
        gprs in uniform16(value()),
        damage in damage(),
        (address, write, slow) in (value(), any::<bool>(), any::<bool>()),
    ) {
        let mut fake = Fake::new(bitness, &[&prefixes[..], &code].concat());
        (fake.cpu.gprs, fake.slow) = (gprs, slow);
        inflict(&mut fake, damage);
        let rip = fake.rip();
        let _ = (instruction_length(&mut fake), hypercall_length(&mut fake));
        Paging::of(&fake.cpu).read(&fake, address, &mut [0; 32]);
        let address = address % (1 << 48);
        let mut outcomes = (0..=8).map(|_| fake.attempt(|fake| emulate_mmio(fake, address, write)));
        match outcomes.find(|outcome| *outcome != Err(Stop::Pending)) {
            None => prop_assert!(false, "still pending"),
            Some(Ok(()) | Err(Stop::Exception(Exception { vector: Exception::DEBUG, .. }))) => {}
            Some(Err(_)) => prop_assert_eq!(fake.rip(), rip),
        }
    }

    #[test]
    fn no_task_switch_reaches_a_device_through_its_tables(
        selector in prop_oneof![4 => Just(NEW), 1 => 0..0x40u16],
        cause in select(&[TaskSwitchCause::Call, TaskSwitchCause::Iret, TaskSwitchCause::Jump][..]),
        damage in damage(),
    ) {
        let mut fake = two_tasks();
        inflict(&mut fake, damage);
        let _ = switch_task(&mut fake, selector, cause, GateEvent::None);
        prop_assert_eq!(fake.seen, []);
    }
}
