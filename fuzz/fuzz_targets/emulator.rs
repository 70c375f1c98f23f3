//! The instruction emulator, guest paging and task switches, from any state.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the tests use more of the modules below")]

#[path = "../../crates/emulator/tests/all/fake.rs"]
mod fake;
#[path = "../../crates/emulator/tests/all/tasks.rs"]
mod tasks;

use bulkhead_emulator::state::{CpuState, Register, Segment, SegmentRights};
use bulkhead_emulator::{
    GateEvent, Stop, TaskSwitchCause, emulate_mmio, instruction_length, switch_task,
};
use fake::{DEVICE, Fake, PAGE, TABLES};

/// The most accesses that an instruction may wait for.
const REPLAYS: usize = 8;

/// A value near an edge of RAM or of an address space, or else as it is.
fn near_an_edge(choice: u8, value: u64) -> u64 {
    let edges = [0, DEVICE, DEVICE + PAGE, 1 << 16, 1 << 32, 1 << 47];
    edges
        .get(usize::from(choice % 8))
        .map_or(value, |edge| edge.wrapping_add_signed((value as i8).into()))
}

fn change(fake: &mut Fake, what: u8, which: u8, value: u64) {
    use Register::{Cr0, Cr3, Cr4, Debug, Efer, Rflags, Rip};
    let index = usize::from(which);
    match what % 4 {
        0 => fake.cpu.gprs[index % 16] = near_an_edge(what / 4, value),
        1 => {
            let register = [Rip, Rflags, Cr0, Cr3, Cr4, Efer, Debug(0), Debug(7)][index % 8];
            fake.cpu.set(register, fake.cpu.get(register) ^ value);
        }
        2 => {
            fake.cpu.segments[index % 10] = Segment {
                selector: value as u16,
                base: near_an_edge(what / 4, value),
                limit: (value >> 16) as u32,
                rights: SegmentRights::from_bits_truncate((value >> 47) as u32),
            };
        }
        _ => {
            let places = [tasks::GDT, tasks::NEW_TSS, TABLES, TABLES + PAGE, TABLES + 3 * PAGE];
            fake.write(
                places[usize::from(what / 4) % places.len()] + u64::from(which),
                &value.to_le_bytes(),
            );
        }
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&[mode, target, offset, ref code @ ..], changes)) = bytes.split_first_chunk::<18>()
    else {
        return;
    };
    let bitness = [16, 32, 64].get(usize::from(mode % 4));
    let mut fake = bitness.map_or_else(tasks::two_tasks, |&bitness| Fake::new(bitness, code));
    for &[what, which, ref value @ ..] in changes.as_chunks::<10>().0 {
        change(&mut fake, what, which, u64::from_le_bytes(*value));
    }

    if bitness.is_none() {
        let causes = [
            TaskSwitchCause::Call,
            TaskSwitchCause::Iret,
            TaskSwitchCause::Jump,
            TaskSwitchCause::Gate,
        ];
        let event = if offset % 2 == 0 { GateEvent::None } else { GateEvent::External };
        _ = switch_task(&mut fake, target.into(), causes[usize::from(mode / 4 % 4)], event);
        return assert_eq!(fake.seen, [], "a task switch reached a device");
    }
    fake.slow = mode & 4 != 0;
    _ = instruction_length(&mut fake);
    let (address, write) = (near_an_edge(target, offset.into()) % (1 << 48), mode & 8 != 0);
    let mut attempts =
        (0..=REPLAYS).map(|_| fake.attempt(|fake| emulate_mmio(fake, address, write)));
    assert!(attempts.any(|outcome| outcome != Err(Stop::Pending)), "the instruction never ends");
});
