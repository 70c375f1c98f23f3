//! The breadth-first search. An address space cannot be copied, so a state is kept as the shortest
//! path that leads to it, and is reached again by replaying that.

use std::collections::{HashSet, VecDeque};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bulkhead_hal::TableFormat;
use bulkhead_mm::MapError;

use crate::invariants::Watch;
use crate::machine::MACHINE;
use crate::model::{Model, Operation, VMS};
use crate::{reach::Reach, system::System};

/// A VM, and what is done to it.
pub type Step = (usize, Operation);

pub struct World {
    pub nested: TableFormat,
    pub dma_levels: u8,
    /// A VM, and its frames. The others have no limit.
    pub quota: (usize, usize),
    /// Leads to the first state.
    pub start: Vec<Step>,
    pub steps: Vec<Step>,
}

#[derive(Debug, Default)]
pub struct Size {
    pub states: usize,
    pub transitions: usize,
    pub awaits: usize,
    pub longest_path: usize,
    pub out_of_frames: usize,
}

/// All that later operations depend on. It leaves out which frame holds which level.
#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    model: Model,
    /// Each table's translations, and the places of its levels.
    tables: Vec<(Reach, Vec<(u64, u32)>)>,
    /// What the levels do not account for is spares.
    frames: [usize; VMS],
}

/// Says how a failure came about.
struct Trail<'a>(&'a [Step], Step);

impl Drop for Trail<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The steps, each with its VM:");
            self.0.iter().chain([&self.1]).for_each(|step| eprintln!("  {step:x?}"));
        }
    }
}

fn run<T>(work: impl Future<Output = T>, mut at_await: impl FnMut()) -> T {
    let mut work = pin!(work);
    loop {
        match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(outcome) => return outcome,
            Poll::Pending => at_await(),
        }
    }
}

fn model_after(model: &Model, (vm, operation): Step, outcome: Result<(), MapError>) -> Model {
    match outcome {
        Ok(()) => model.steps(vm, operation).pop().unwrap(),
        // The image was refused before any sealing began.
        Err(MapError::NotOwned) if matches!(operation, Operation::Seal(_)) => model.clone(),
        Err(_) => model.refused(vm, operation),
    }
}

fn state_of(system: &System, model: Model) -> State {
    let tables = MACHINE.with_borrow_mut(|machine| {
        machine.users.sort_by_key(|user| (user.vm, user.walker as u8));
        let views = machine.users.iter().map(|user| &user.view);
        views.map(|view| (view.reach.clone(), view.levels.keys().copied().collect())).collect()
    });
    State { model, tables, frames: std::array::from_fn(|vm| system.memory.quota(vm).used()) }
}

fn replay(system: &mut System, path: &[Step]) -> State {
    system.reset();
    let left = MACHINE.with_borrow_mut(|machine| {
        machine.is_watching = false;
        machine.frames_in_use
    });
    assert_eq!(left, 0, "frames outlive their tables");
    let mut model = Model::default();
    for &step in path {
        model = model_after(&model, step, run(system.perform(step.0, step.1), || {}));
    }
    MACHINE.with_borrow_mut(|machine| machine.watch());
    state_of(system, model)
}

fn take(system: &mut System, model: &Model, step: Step, size: &mut Size) -> State {
    let (memory, (vm, operation)) = (system.memory, step);
    let watch = MACHINE.with_borrow_mut(|it| Watch::begin(it, memory, model, vm, operation));
    let outcome = run(system.perform(vm, operation), || {
        size.awaits += 1;
        MACHINE.with_borrow_mut(|machine| watch.at_await(machine));
    });
    let after = model_after(model, step, outcome);
    MACHINE.with_borrow_mut(|machine| watch.at_end(machine, &after, outcome));
    size.transitions += 1;
    size.out_of_frames += usize::from(matches!(outcome, Err(MapError::OutOfFrames(_))));
    state_of(system, after)
}

/// Takes every possible step in every state, until no new state appears.
pub fn explore(world: &World) -> Size {
    let (mut system, mut size) = (System::new(world.nested, world.dma_levels), Size::default());
    system.memory.quota(world.quota.0).set_limit(world.quota.1);
    let mut current = replay(&mut system, &world.start);
    let mut seen = HashSet::from([current.clone()]);
    let mut queue = VecDeque::from([(current.clone(), world.start.clone())]);
    while let Some((state, path)) = queue.pop_front() {
        size.longest_path = path.len() - world.start.len();
        for &step in world.steps.iter().filter(|step| state.model.is_possible(step.0, step.1)) {
            let _trail = Trail(&path, step);
            if current != state {
                assert!(replay(&mut system, &path) == state, "a path leads to two states");
            }
            current = take(&mut system, &state.model, step, &mut size);
            if seen.insert(current.clone()) {
                queue.push_back((current.clone(), [&path[..], &[step]].concat()));
            }
        }
    }
    system.reset();
    Size { states: seen.len(), ..size }
}
