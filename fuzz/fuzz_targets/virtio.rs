//! The device model's virtio devices, under any ring and any accesses.
//!
//! Their threads live for ever, so all inputs share one VM for each.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the program and its tests use more of these modules")]

#[path = "../../tools/dm/src/board.rs"]
mod board;
#[path = "../../tools/dm/src/boot.rs"]
mod boot;
#[path = "../../tools/dm/src/devices/mod.rs"]
mod devices;
#[path = "../../tools/dm/src/tests/fake.rs"]
mod fake;
#[path = "../../tools/dm/src/tests/guest.rs"]
mod guest;
#[path = "../../tools/dm/src/tests/hostile.rs"]
mod hostile;
#[path = "../../tools/dm/src/machine.rs"]
mod machine;
#[path = "../../tools/dm/src/requests.rs"]
mod requests;
#[path = "../../tools/dm/src/tests/ring.rs"]
mod ring;
#[path = "../../tools/dm/src/service_vm.rs"]
mod service_vm;
#[path = "../../tools/dm/src/settings/mod.rs"]
mod settings;
#[path = "../../tools/dm/src/stream/mod.rs"]
mod stream;
#[path = "../../tools/dm/src/sys/mod.rs"]
mod sys;
#[path = "../../tools/dm/src/virtio/mod.rs"]
mod virtio;

use hostile::{Case, Victim};
use ring::{Descriptor, EVENT_IDX};

/// An access's place, offset and size, and perhaps a value to write.
type Access = (u8, u16, u8, Option<u64>);
type Input = (u8, [bool; 2], [u64; 2], [Vec<Descriptor>; 2], Vec<Access>);

thread_local! {
    static VICTIMS: [Victim; 4] =
        [Victim::disk(), Victim::console(), Victim::entropy(), Victim::network()];
}

fn say(_: impl std::fmt::Display) {}

fn run((device, [event_idx, second_queue], header, [table, indirect], accesses): Input) {
    let narrow = |(place, offset, size, written): Access| {
        (place % 4, u64::from(offset % 0x4000), u64::from(size % 10), written)
    };
    let case = Case {
        features: if event_idx { EVENT_IDX } else { 0 },
        queue: second_queue.into(),
        header,
        table,
        indirect,
        accesses: accesses.into_iter().map(narrow).collect(),
    };
    VICTIMS.with(|victims| victims[usize::from(device) % victims.len()].suffer(case));
}

libfuzzer_sys::fuzz_target!(|input: Input| run(input));
