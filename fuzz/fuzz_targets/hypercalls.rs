//! The hypercall table, the I/O request page and every other exit, in a whole VMM on a fake machine.
//!
//! A VMM lives for ever, so all inputs share one. Each restarts the VMs that it plays with.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the tests use more of the modules below")]

#[path = "../../crates/control/tests/all/fake/mod.rs"]
mod fake;
#[path = "../../crates/control/tests/all/post_launched.rs"]
mod post_launched;
#[path = "../../crates/control/tests/all/script.rs"]
mod script;

use std::cell::RefCell;

use bulkhead_vmm::vm::{ShutdownReason, State};
use fake::Rig;
use post_launched::{REQUESTS, launch};

const SERVICE: usize = 0;
const SECURE: usize = 2;

thread_local!(static RIG: RefCell<Rig> = RefCell::new(script::rig()));

fn restart(rig: &mut Rig, id: usize) {
    let vm = rig.vm(id);
    // An exit that the last input left undone must not end this one's VM.
    rig.guest((id, 0)).borrow_mut().next_exit = None;
    vm.stop(ShutdownReason::Stopped);
    rig.until(|| {
        vm.power_on();
        vm.state() == State::Running
    });
    rig.settle();
}

fn run(rig: &mut Rig, bytes: &[u8]) {
    restart(rig, SERVICE);
    restart(rig, SECURE);
    let pages = ["a", "b"].map(|name| REQUESTS + (launch(rig, name) - 1) * 0x1000);
    // Between pieces of the script, the Service VM scribbles on either guest's first request.
    for piece in bytes.chunks(48) {
        if let Some((&[place, ref value @ ..], script)) = piece.split_first_chunk::<5>() {
            let address = pages[usize::from(place >> 7)] + u64::from(place % 64) * 4;
            rig.poke(SERVICE, address, value);
            script::play(rig, script);
        }
    }
    rig.passes_audit();
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| RIG.with_borrow_mut(|rig| run(rig, bytes)));
