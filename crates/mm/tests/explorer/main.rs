//! Explores every sequence of operations on the real address spaces, in a few small worlds.
//!
//! One world with everything would have the product of their states, so each has the operations
//! that can get in each other's way. `docs/isolation-checks.md` says what is covered.

mod invariants;
mod machine;
mod model;
mod reach;
mod search;
mod system;

use bulkhead_abi::secure::SECURE_MEMORY_BASE;
use bulkhead_hal::TableFormat::{self, Ept, Npt};
use model::Loan::{Lend, Revoke};
use model::Operation::{self, *};
use model::{BORROWER, LARGE, LENDER, Loan, PAGE, PARTITION, SHARED, TRUSTING};
use search::{Size, Step, World, explore};

/// Under another entry of the second level than address 0, so a page here needs two more levels.
const FAR: u64 = 1 << 30;

const fn lend(start: u64, source: u64) -> Loan {
    Lend { start, size: PAGE, source }
}

const fn revoke(start: u64) -> Loan {
    Revoke { start, size: PAGE }
}

const LEND_LARGE: Loan = Lend { start: 0, size: LARGE, source: LARGE };
const REVOKE_LARGE: Loan = Revoke { start: 0, size: LARGE };

fn of(vm: usize, operations: &[Operation]) -> Vec<Step> {
    operations.iter().map(|&operation| (vm, operation)).collect()
}

/// Explores a world once for each quota of one VM, from no frames up to the first that never runs
/// out. So each allocation is at some time the one that fails.
fn check(nested: TableFormat, dma_levels: u8, vm: usize, steps: &[Vec<Step>]) {
    let mut total = Size::default();
    for frames in 0.. {
        let start = of(LENDER, &[Create, MapShared(SHARED.start)]);
        let quota = (vm, frames);
        let size = explore(&World { nested, dma_levels, quota, start, steps: steps.concat() });
        total.states += size.states;
        total.transitions += size.transitions;
        total.awaits += size.awaits;
        total.longest_path = total.longest_path.max(size.longest_path);
        if size.out_of_frames == 0 {
            let Size { states, transitions, awaits, longest_path, .. } = total;
            println!(
                "{nested:?}, {dma_levels} levels for DMA, quotas of 0 to {frames}: {states} states, \
                 {transitions} transitions, {awaits} awaits, paths of up to {longest_path} steps"
            );
            return assert!(frames > 0, "no operation needs a frame");
        }
    }
}

#[test]
fn loans_are_reached_only_while_they_last() {
    const OPERATIONS: &[Operation] = &[
        Create,
        Destroy,
        Attach,
        Batch(&[lend(0, 0)]),
        Batch(&[lend(0, PAGE)]),
        Batch(&[lend(PAGE, 0)]),
        Batch(&[lend(FAR, PAGE)]),
        Batch(&[LEND_LARGE]),
        Batch(&[revoke(0)]),
        Batch(&[revoke(PAGE)]),
        Batch(&[revoke(FAR)]),
        Batch(&[REVOKE_LARGE]),
        // In these, one change frees or replaces levels that the other has prepared.
        Batch(&[revoke(0), lend(FAR, PAGE)]),
        Batch(&[revoke(0), lend(PAGE, 0)]),
        Batch(&[lend(0, 0), LEND_LARGE]),
        Batch(&[revoke(0), LEND_LARGE, lend(PAGE, 0)]),
        // These are always refused: the source is shared memory, a hole, or only partly RAM.
        Batch(&[lend(0, SHARED.start)]),
        Batch(&[revoke(0), lend(FAR, 0), lend(PAGE, FAR)]),
        Batch(&[Lend { start: FAR, size: 2 * PAGE, source: SHARED.start - PAGE }]),
        SetWritable(0, false),
        SetWritable(0, true),
    ];
    let steps = [of(BORROWER, OPERATIONS)];
    check(Ept, 4, BORROWER, &steps);
    check(Npt, 3, BORROWER, &steps);
}

#[test]
fn a_device_is_reached_only_by_its_owner() {
    const BORROWING: &[Operation] = &[
        Create,
        Destroy,
        Attach,
        TakeDevice,
        MoveBar(0),
        MoveBar(FAR),
        MapShared(PAGE),
        Batch(&[lend(0, 0)]),
        Batch(&[revoke(0)]),
        // The lender's BAR may be at this source.
        Batch(&[lend(PAGE, FAR)]),
    ];
    const RIVAL: &[Operation] = &[Create, Destroy, TakeDevice, MoveBar(0), Batch(&[lend(0, 0)])];
    const LENDING: &[Operation] = &[Attach, TakeDevice, MoveBar(0), MoveBar(FAR)];
    let steps = [of(LENDER, LENDING), of(BORROWER, BORROWING), of(TRUSTING, RIVAL)];
    check(Npt, 4, BORROWER, &steps);
}

#[test]
fn a_borrowers_secure_world_is_out_of_reach() {
    const OPERATIONS: &[Operation] = &[
        Create,
        Destroy,
        Attach,
        OpenSecureRam,
        Seal(0),
        Seal(SECURE_MEMORY_BASE),
        Restore(0),
        Unseal,
        Batch(&[lend(0, 0)]),
        Batch(&[LEND_LARGE]),
        Batch(&[lend(SECURE_MEMORY_BASE, PAGE)]),
        Batch(&[revoke(0)]),
        Batch(&[REVOKE_LARGE]),
        SetWritable(0, false),
    ];
    let steps = [of(TRUSTING, OPERATIONS)];
    check(Ept, 4, TRUSTING, &steps);
}

#[test]
fn a_partition_restarts_with_nothing_left_over() {
    const OPERATIONS: &[Operation] = &[
        Create,
        Attach,
        Scrub,
        OpenSecureRam,
        Seal(PAGE),
        Seal(SECURE_MEMORY_BASE),
        Restore(PAGE),
        Unseal,
        TakeDevice,
        MoveBar(PAGE),
        MoveBar(SECURE_MEMORY_BASE),
        MapShared(FAR),
    ];
    let steps = [of(PARTITION, OPERATIONS), of(LENDER, &[TakeDevice])];
    check(Npt, 3, PARTITION, &steps);
}
