//! Chooses the schedules that a test runs under. They are the same on every run.

use std::sync::Arc;

use shuttle::scheduler::{
    DfsScheduler, PctScheduler, RandomScheduler, Schedule, Scheduler, Task, TaskId,
};
use shuttle::{Config, MaxSteps, Runner};
use spin::checked::IS_RACING;

/// Each seed gives this many schedules.
const BATCH: usize = 100;
/// How many orderings of steps a bug may depend on, for PCT. `None` is a random walk.
const DEPTHS: [Option<usize>; 4] = [None, Some(2), Some(3), Some(5)];
/// Far more than any test takes, so a test that gets there spins for ever.
const MAX_STEPS: usize = 200_000;

/// Ends a test's set-up. From here on, threads switch at every atomic access and lock.
pub fn begin_race() {
    IS_RACING.set(true);
}

pub fn end_race() {
    IS_RACING.set(false);
}

/// Runs a test under a sample of its schedules. `ROUNDS` in the environment makes that larger.
pub fn sample(test: impl Fn() + Send + Sync + 'static) {
    let rounds = std::env::var("ROUNDS").map_or(4, |text| text.parse().expect("ROUNDS"));
    let test = Arc::new(test);
    for (seed, depth) in (0..).zip(DEPTHS.repeat(rounds)) {
        let test = test.clone();
        let batch = move || match depth {
            None => run(RandomScheduler::new_from_seed(seed, BATCH), move || test()),
            Some(depth) => run(PctScheduler::new_from_seed(seed, depth, BATCH), move || test()),
        };
        // A hypervisor is never freed, and the fake pool of page tables is each thread's own.
        let outcome = std::thread::spawn(batch).join();
        assert!(outcome.is_ok(), "failed with seed {seed} and PCT depth {depth:?}");
    }
}

/// Runs a test under all of its schedules.
pub fn exhaust(test: impl Fn() + Send + Sync + 'static) {
    println!("{} schedules", run(DfsScheduler::new(None, false), test));
}

fn run(scheduler: impl Scheduler + 'static, test: impl Fn() + Send + Sync + 'static) -> usize {
    let mut config = Config::new();
    (config.stack_size, config.max_steps) = (1 << 20, MaxSteps::FailAfter(MAX_STEPS));
    Runner::new(RaceOnly(scheduler), config).run(test)
}

/// Asks another scheduler only during the race, so that it spends no choice on a boot.
struct RaceOnly<S>(S);

impl<S: Scheduler> Scheduler for RaceOnly<S> {
    fn new_execution(&mut self) -> Option<Schedule> {
        end_race();
        self.0.new_execution()
    }

    fn next_task(
        &mut self,
        runnable: &[&Task],
        current: Option<TaskId>,
        is_yielding: bool,
    ) -> Option<TaskId> {
        if !IS_RACING.get() {
            let next = |id| Some(id) > current || (Some(id) == current && !is_yielding);
            return runnable.iter().map(|task| task.id()).min_by_key(|&id| (!next(id), id));
        }
        if is_yielding && runnable.len() > 1 {
            // Spinning again before anything has changed would make the search endless.
            let others = runnable.iter().copied().filter(|task| Some(task.id()) != current);
            return self.0.next_task(&Vec::from_iter(others), current, true);
        }
        self.0.next_task(runnable, current, is_yielding)
    }

    fn next_u64(&mut self) -> u64 {
        self.0.next_u64()
    }
}
