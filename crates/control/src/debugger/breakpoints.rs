//! Breakpoints and watchpoints: INT3 in the guest's memory, and the four debug registers.

use alloc::collections::BTreeMap;

use bulkhead_hal::DebugControl;
use bulkhead_types::GuestPhys;
use gdbstub::{
    common::Tid,
    stub::MultiThreadStopReason as Reason,
    target::{TargetResult, ext::breakpoints::*},
};
use x86_64::registers::debug::{
    BreakpointCondition, BreakpointSize, DebugAddressRegisterNumber, Dr7Flags, Dr7Value,
};

use super::target::Debuggee;

const INT3: u8 = 0xcc;
const MAX_PATCHES: usize = 1024;

/// The use of one debug register.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Comparator {
    address: u64,
    size: BreakpointSize,
    /// `None` for a breakpoint.
    watches: Option<WatchKind>,
}

impl Comparator {
    fn breakpoint(address: u64) -> Option<Self> {
        Self::new(address, 1, None)
    }

    /// A CPU watches 1, 2, 4 or 8 aligned bytes, and cannot watch for reads alone.
    fn new(address: u64, length: u64, watches: Option<WatchKind>) -> Option<Self> {
        let size = BreakpointSize::new(length as usize)?;
        let is_possible = address.is_multiple_of(length) && watches != Some(WatchKind::Read);
        is_possible.then_some(Self { address, size, watches })
    }
}

#[derive(Default)]
pub struct Points {
    /// For each linear address with an INT3: its guest-physical address, and the byte it replaced.
    patches: BTreeMap<u64, (GuestPhys, u8)>,
    comparators: [Option<Comparator>; 4],
}

impl Points {
    /// Whether an INT3 there is the debugger's.
    pub fn is_patched(&self, linear: u64) -> bool {
        self.patches.contains_key(&linear)
    }

    /// The first register in use among those that `dr6` says have matched.
    pub fn matched(&self, dr6: u64) -> Option<usize> {
        let in_use = |number: &usize| self.comparators[*number].is_some();
        (0..self.comparators.len()).filter(in_use).find(|number| dr6 >> number & 1 != 0)
    }

    pub fn control(&self, single_step: bool) -> DebugControl {
        let mut dr7 = Dr7Value::from(Dr7Flags::empty());
        let numbers = (0..).map_while(DebugAddressRegisterNumber::new);
        for (number, comparator) in numbers.zip(self.comparators) {
            let Some(comparator) = comparator else {
                continue;
            };
            let condition = match comparator.watches {
                None => BreakpointCondition::InstructionExecution,
                Some(WatchKind::Write) => BreakpointCondition::DataWrites,
                Some(_) => BreakpointCondition::DataReadsWrites,
            };
            dr7.insert_flags(Dr7Flags::global_breakpoint_enable(number));
            dr7.set_condition(number, condition);
            dr7.set_size(number, comparator.size);
        }
        let addresses = self.comparators.map(|it| it.map_or(0, |it| it.address));
        DebugControl { addresses, dr7: dr7.bits(), single_step }
    }

    pub(super) fn reason(&self, number: usize, tid: Tid) -> Reason<u64> {
        match self.comparators[number] {
            Some(Comparator { address: addr, watches: Some(kind), .. }) => {
                Reason::Watch { tid, kind, addr }
            }
            _ => Reason::HwBreak(tid),
        }
    }

    /// Changes one register that holds `old`, and says whether there was one.
    fn replace(&mut self, old: Option<Comparator>, new: Option<Comparator>) -> bool {
        let Some(held) = self.comparators.iter_mut().find(|held| **held == old) else {
            return false;
        };
        *held = new;
        old != new
    }
}

impl Debuggee {
    fn patch(&mut self, linear: u64) -> Option<()> {
        let (ram, mut original) = (self.ram()?, [0]);
        let address = GuestPhys::new(self.paging()?.lookup(&ram, linear)?);
        if self.points.patches.len() >= MAX_PATCHES {
            return None;
        }
        ram.read(address, &mut original)?;
        ram.write(address, &[INT3])?;
        self.points.patches.entry(linear).or_insert((address, original[0]));
        Some(())
    }

    /// If the guest has put other code there meanwhile, that stays.
    fn restore(&self, (address, original): (GuestPhys, u8)) -> Option<()> {
        let (ram, mut present) = (self.ram()?, [0]);
        ram.read(address, &mut present)?;
        if present == [INT3] { ram.write(address, &[original]) } else { None }
    }

    pub(super) fn clear_points(&mut self) {
        for patch in core::mem::take(&mut self.points).patches.into_values() {
            self.restore(patch);
        }
    }
}

impl Breakpoints for Debuggee {
    fn support_sw_breakpoint(&mut self) -> Option<SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<HwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_watchpoint(&mut self) -> Option<HwWatchpointOps<'_, Self>> {
        Some(self)
    }
}

/// Code that is not mapped yet, such as a kernel's at its first instruction, gets a debug register.
impl SwBreakpoint for Debuggee {
    fn add_sw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        Ok(self.patch(address).is_some() || self.add_hw_breakpoint(address, kind)?)
    }

    fn remove_sw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        let Some(patch) = self.points.patches.remove(&address) else {
            return self.remove_hw_breakpoint(address, kind);
        };
        self.restore(patch);
        Ok(true)
    }
}

impl HwBreakpoint for Debuggee {
    fn add_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.points.replace(None, Comparator::breakpoint(address)))
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.points.replace(Comparator::breakpoint(address), None))
    }
}

impl HwWatchpoint for Debuggee {
    fn add_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        Ok(self.points.replace(None, Comparator::new(address, length, Some(kind))))
    }

    fn remove_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: WatchKind,
    ) -> TargetResult<bool, Self> {
        Ok(self.points.replace(Comparator::new(address, length, Some(kind)), None))
    }
}
