//! What must hold for every path through a VM's states.

use bulkhead_vmm::vm::{Event, Halt, ShutdownReason, State, transition};

const REASON: ShutdownReason = ShutdownReason::Crash;
const EVENTS: [Event; 11] = [
    Event::PowerOn,
    Event::Loaded,
    Event::Start,
    Event::Stop(REASON),
    Event::Halt(Halt::Pause),
    Event::Halt(Halt::Destroy),
    Event::VcpusStopped,
    Event::Drained { restart: true },
    Event::Drained { restart: false },
    Event::Reported,
    Event::Reset,
];
const AT_BOOT: bool = false;
const POST_LAUNCHED: bool = true;

/// The states that follow from `start`, and `start` itself, if only `allowed` events happen.
fn reachable(start: State, post_launched: bool, allowed: impl Fn(Event) -> bool) -> Vec<State> {
    let mut found = vec![start];
    let mut explored = 0;
    while let Some(&state) = found.get(explored) {
        for event in EVENTS.into_iter().filter(|&event| allowed(event)) {
            let next = transition(state, event, post_launched);
            found.extend(next.filter(|next| !found.contains(next)));
        }
        explored += 1;
    }
    found
}

#[test]
fn a_vm_that_starts_at_boot_cannot_be_started_paused_or_destroyed_by_the_service_vm() {
    for state in reachable(State::Created, AT_BOOT, |_| true) {
        for event in
            [Event::Start, Event::Halt(Halt::Pause), Event::Halt(Halt::Destroy), Event::Reset]
        {
            assert_eq!(transition(state, event, AT_BOOT), None, "{event:?} in {state:?}");
        }
    }
}

#[test]
fn a_vm_that_starts_at_boot_runs_only_on_scrubbed_ram() {
    for state in reachable(State::Created, AT_BOOT, |_| true) {
        let leads_to_running =
            |&event: &Event| transition(state, event, AT_BOOT) == Some(State::Running);
        assert_eq!(EVENTS.iter().any(leads_to_running), state == State::Scrubbing, "{state:?}");
    }
}

#[test]
fn the_hypervisor_never_scrubs_the_ram_that_a_device_model_has_loaded() {
    assert!(!reachable(State::Created, POST_LAUNCHED, |_| true).contains(&State::Scrubbing));
}

#[test]
fn a_vm_that_runs_comes_to_rest_only_after_its_vcpus_have_stopped_and_its_devices_are_reset() {
    let at_rest = [State::Scrubbing, State::Off, State::Paused, State::Created, State::Destroyed];
    for kind in [AT_BOOT, POST_LAUNCHED] {
        let still_running = reachable(State::Running, kind, |event| event != Event::VcpusStopped);
        let not_reset = reachable(State::Running, kind, |it| !matches!(it, Event::Drained { .. }));
        for state in at_rest {
            assert!(!still_running.contains(&state) && !not_reset.contains(&state), "{state:?}");
        }
    }
}

#[test]
fn a_post_launched_vm_can_be_destroyed_from_every_state_and_never_comes_back() {
    let destroy = Event::Halt(Halt::Destroy);
    let is_needed =
        |event| event == destroy || matches!(event, Event::VcpusStopped | Event::Drained { .. });
    for state in reachable(State::Created, POST_LAUNCHED, |_| true) {
        assert!(
            reachable(state, POST_LAUNCHED, is_needed).contains(&State::Destroyed),
            "{state:?}"
        );
    }
    assert_eq!(
        reachable(State::Halting(Halt::Destroy), POST_LAUNCHED, |_| true),
        [State::Halting(Halt::Destroy), State::Quiescing(Halt::Destroy), State::Destroyed]
    );
}
