use bulkhead_devices::chardev::CharDevice;
use bulkhead_hal::Exit;
use bulkhead_scenario::{OnCrash, Severity, VmKind::PreLaunched};
use bulkhead_vmm::{vcpu_shared, vm::State};

use crate::fake::{MILLISECOND, Rig, config};

const SAFETY: usize = 1;

fn rig() -> Rig {
    let mut safety = config("safety", PreLaunched, &[2]);
    (safety.severity, safety.on_crash) = (Some(Severity::Safety), OnCrash::Restart);
    Rig::new([config("first", PreLaunched, &[1]), safety, config("last", PreLaunched, &[3])])
}

/// Fills a VM's queue with lines of one letter.
fn flood(rig: &Rig, vm: usize, letter: char) {
    let (channel, line) =
        (rig.vmm.console.channel(vm), format!("{}\n", String::from(letter).repeat(99)));
    while channel.room() >= line.len() {
        channel.write_at(0, line.as_bytes());
    }
}

fn sent(rig: &Rig, letter: u8) -> usize {
    rig.host.board().sent.iter().filter(|&&byte| byte == letter).count()
}

#[test]
fn a_safety_vm_keeps_nearly_all_of_a_flooded_port_and_the_others_are_not_locked_out() {
    let mut rig = rig();
    while rig.host.board().sent.len() < 100_000 {
        [(0, 'X'), (SAFETY, 'Y'), (2, 'Z')]
            .into_iter()
            .for_each(|(vm, letter)| flood(&rig, vm, letter));
        rig.pass(10);
    }
    let [first, safety, last] = [b'X', b'Y', b'Z'].map(|letter| sent(&rig, letter));
    assert!(first > 0 && last > 0, "{first} and {last}");
    assert!((first + last) * 100 <= safety * 3, "{first} and {last} beside {safety}");
}

#[test]
fn a_restart_does_not_wait_for_a_dead_port_and_its_last_words_are_not_lost() {
    let mut rig = rig();
    rig.host.board().serial_room = 0;
    flood(&rig, SAFETY, 'Y');
    let queued = 8192 - rig.vmm.console.channel(SAFETY).room();
    // These stay in its UART.
    let mut written = 0;
    while rig.vmm.console.channel(SAFETY).room() > 0 || written < 200 {
        rig.out((SAFETY, 0), 0x3f8, 1, b'W'.into());
        written += 1;
    }
    let (vm, crashed) = (rig.vm(SAFETY), rig.host.board().now);
    rig.exit((SAFETY, 0), Exit::TripleFault, &[]).unwrap();
    rig.until(|| vm.state() == State::Running && vm.vcpus[0].state() == vcpu_shared::State::Ready);
    assert!(rig.log().contains("safety: restarting"));
    assert!(rig.host.board().now - crashed < 30 * MILLISECOND);

    rig.host.board().serial_room = usize::MAX;
    rig.pass(200);
    assert_eq!((sent(&rig, b'Y'), sent(&rig, b'W')), (queued / 100 * 99, written));
}
