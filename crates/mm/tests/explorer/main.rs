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

fn check(
    nested: TableFormat,
    dma_levels: u8,
    quotas: &'static [(usize, usize)],
    steps: &[Vec<Step>],
) {
    let start = of(LENDER, &[Create, MapShared(SHARED.start)]);
    let size = explore(&World { nested, dma_levels, quotas, start, steps: steps.concat() });
    let Size { states, transitions, awaits, longest_path, out_of_frames } = size;
    println!(
        "{nested:?}, {dma_levels} levels for DMA, quotas {quotas:?}: {states} states, \
         {transitions} transitions ({out_of_frames} out of frames), {awaits} awaits, \
         paths of up to {longest_path} steps"
    );
    assert_eq!(out_of_frames == 0, quotas.is_empty(), "a quota is there to run out");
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
    check(Ept, 4, &[], &steps);
    check(Npt, 3, &[(BORROWER, 9)], &steps);
    check(Ept, 4, &[(BORROWER, 7)], &steps);
    check(Npt, 4, &[(BORROWER, 5)], &steps);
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
    check(Npt, 4, &[], &steps);
    check(Ept, 3, &[(BORROWER, 8)], &steps);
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
    check(Ept, 4, &[], &steps);
    check(Npt, 4, &[(TRUSTING, 12)], &steps);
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
    check(Npt, 4, &[], &steps);
    check(Ept, 3, &[(PARTITION, 11)], &steps);
}
