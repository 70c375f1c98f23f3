use bulkhead_hal::Exit;
use bulkhead_hal::NEVER;
use bulkhead_scenario::VmKind::PreLaunched;
use bulkhead_vmm::lapic::Message;

use crate::fake::{MILLISECOND, Rig, config};

/// VMs on CPU 1, with these priorities and weights. CPU 0 keeps house.
fn sharing(claims: &[(u8, u8)]) -> Rig {
    let vm = |(index, &(priority, weight))| bulkhead_scenario::Vm {
        priority,
        weight: Some(weight),
        share_cpus: Some(true),
        ..config(&format!("vm{index}"), PreLaunched, &[1])
    };
    Rig::new(claims.iter().enumerate().map(vm).collect::<Vec<_>>())
}

/// How many of the next tenths of a millisecond each VM gets.
fn shares<const N: usize>(rig: &mut Rig, tenths: usize) -> [usize; N] {
    let entries =
        |rig: &Rig| std::array::from_fn::<_, N, _>(|vm| rig.guest((vm, 0)).borrow().entries);
    let before = entries(rig);
    for _ in 0..tenths {
        rig.turn();
        rig.host.board().now += MILLISECOND / 10;
    }
    let after = entries(rig);
    std::array::from_fn(|vm| after[vm] - before[vm])
}

#[test]
fn time_is_divided_by_weight() {
    let shares = shares::<3>(&mut sharing(&[(0, 8), (0, 16), (0, 32)]), 7000);
    for (got, due) in shares.into_iter().zip([1000, 2000, 4000]) {
        assert!(got.abs_diff(due) < 100, "{shares:?}");
    }
}

#[test]
fn a_lower_priority_runs_only_while_the_higher_sleeps() {
    let mut rig = sharing(&[(0, 128), (1, 1)]);
    assert_eq!(shares(&mut rig, 500), [0, 500]);
    assert_eq!(rig.host.board().timers[1], NEVER, "an uncontested CPU has no tick");
    rig.exit((1, 0), Exit::Halt, &[]).unwrap();
    assert_eq!(shares(&mut rig, 500), [500, 0]);
}

#[test]
fn a_waking_vcpu_runs_at_once_but_has_saved_up_no_time() {
    let mut rig = sharing(&[(0, 16), (0, 16)]);
    rig.exit((1, 0), Exit::Halt, &[]).unwrap();
    assert_eq!(shares(&mut rig, 5000), [5000, 0]);
    rig.vm(1).deliver(Message::fixed(0x40, 0));
    assert_eq!(shares(&mut rig, 1), [0, 1]);
    let [first, second] = shares(&mut rig, 1000);
    assert!(first.abs_diff(second) <= 75, "{first} and {second}");
}
