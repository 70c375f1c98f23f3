//! Each physical CPU's own state, descriptor tables and stacks.
//!
//! They share one block that is aligned to its size, so any of the CPU's stack pointers leads to
//! its state. No segment base is involved, and so none needs restoring after a guest has run.
//!
//! ```text
//! | PerCpu | guard | NMI stack | guard | #DF stack | guard | #MC stack | guard | main stack |
//! ```

use alloc::vec::Vec;
use core::arch::asm;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use bulkhead_hal::ApicLoan;
use bulkhead_platform::PAGE;
use bulkhead_scenario::MAX_CPUS;
use raw_cpuid::CpuId;
use spin::Once;
use x86_64::VirtAddr;
use x86_64::instructions::tables::load_tss;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable, SegmentSelector};
use x86_64::structures::tss::TaskStateSegment;

use super::idt::{Idt, SEPARATE_STACKS};
use super::interrupts::InterruptLog;

/// `linker.ld` reserves the same for the boot CPU.
pub const BLOCK_SIZE: u64 = 128 * 1024;
const STATE_SIZE: u64 = 2 * PAGE;
const SEPARATE_STACK_SIZE: u64 = 2 * PAGE;
const _: () = assert!(size_of::<PerCpu>() as u64 <= STATE_SIZE);

/// It follows the code segment, whose selector is the boot GDT's, so that CS needs no reloading.
const TSS_SELECTOR: u16 = 0x10;

static CPUS: [Once<&'static PerCpu>; MAX_CPUS] = [const { Once::new() }; MAX_CPUS];
/// The block that the next CPU to start takes.
pub static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);

pub struct PerCpu {
    index: usize,
    apic_id: u32,
    pub interrupts: InterruptLog,
    /// For each vector, the level-triggered line that was last routed to it.
    pub level_lines: Once<Vec<AtomicU32>>,
    /// A bank holds a machine check that the loop has yet to report.
    pub has_machine_check: AtomicBool,
    pub apic_loan: ApicLoan,
    /// The back end's way to make the next VM entry end before the guest runs. An NMI is how a CPU
    /// with a lent APIC is kicked, and one that came just before the entry would else be lost.
    pub on_nmi: Once<fn()>,
    /// Set by SVM's `on_nmi`.
    pub nmi_seen: AtomicBool,
    /// A guest's breakpoints may hit in the hypervisor.
    pub ignores_debug_traps: AtomicBool,
    gdt: GlobalDescriptorTable,
    tss: TaskStateSegment,
    idt: Idt,
}

impl PerCpu {
    /// The CPU's number in a scenario.
    pub fn index(&self) -> usize {
        self.index
    }

    pub fn apic_id(&self) -> u32 {
        self.apic_id
    }

    pub fn tss_base(&self) -> u64 {
        &raw const self.tss as u64
    }
}

/// The address of this CPU's block.
#[inline(always)]
pub fn block() -> u64 {
    let stack: u64;
    // SAFETY: this only reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) stack, options(pure, nomem, nostack, preserves_flags)) };
    stack & !(BLOCK_SIZE - 1)
}

#[inline(always)]
pub fn current() -> &'static PerCpu {
    // SAFETY: Rust code runs only on a block's stacks, and both entry points call `init` before
    // anything that asks for this.
    unsafe { &*(block() as *const PerCpu) }
}

/// The CPU with this number, if it has started.
#[inline]
pub fn get(index: usize) -> Option<&'static PerCpu> {
    CPUS.get(index)?.get().copied()
}

pub fn started() -> impl Iterator<Item = &'static PerCpu> {
    (0..MAX_CPUS).filter_map(get)
}

/// The unmapped page under each stack of the block at `block`, the main stack's last.
pub fn guard_pages(block: u64) -> impl Iterator<Item = Range<u64>> {
    (0..=SEPARATE_STACKS.len() as u64).map(move |stack| {
        let start = block + STATE_SIZE + stack * (PAGE + SEPARATE_STACK_SIZE);
        start..start + PAGE
    })
}

/// This CPU's APIC ID, which CPUID gives whatever mode the APIC is in.
pub fn initial_apic_id() -> u32 {
    let cpuid = CpuId::new();
    let level = cpuid.get_extended_topology_info();
    match level.and_then(|mut levels| levels.next()) {
        Some(level) => level.x2apic_id(),
        None => (cpuid.get_feature_info()).map_or(0, |info| info.initial_local_apic_id().into()),
    }
}

/// Makes this CPU number `index`, and loads its descriptor tables.
///
/// # Safety
/// Call it once on each CPU, on the main stack of a block of its own.
pub unsafe fn init(index: usize) {
    let mut tss = TaskStateSegment::new();
    for (stack, guard) in guard_pages(block()).take(SEPARATE_STACKS.len()).enumerate() {
        tss.interrupt_stack_table[stack] = VirtAddr::new(guard.end + SEPARATE_STACK_SIZE);
    }
    let state = block() as *mut PerCpu;
    // SAFETY: the start of the block is this CPU's for good.
    unsafe {
        let mut gdt = GlobalDescriptorTable::new();
        gdt.append(Descriptor::kernel_code_segment());
        gdt.append(Descriptor::tss_segment_unchecked(&raw const (*state).tss));
        state.write(PerCpu {
            index,
            apic_id: initial_apic_id(),
            interrupts: InterruptLog::new(),
            level_lines: Once::new(),
            has_machine_check: AtomicBool::new(false),
            apic_loan: ApicLoan::default(),
            on_nmi: Once::new(),
            nmi_seen: AtomicBool::new(false),
            ignores_debug_traps: AtomicBool::new(false),
            gdt,
            tss,
            idt: Idt::new(),
        });
        current().gdt.load();
        load_tss(SegmentSelector(TSS_SELECTOR));
    }
    current().idt.load();
    CPUS[index].call_once(current);
}
