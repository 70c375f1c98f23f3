//! All that the VMM asks of the machine.
//!
//! Time is in ticks of the host's TSC, which all CPUs share. CPUs are numbered from 0, as the
//! scenario numbers them. The VMM runs with interrupts off, so one that is sent to a busy CPU
//! waits, and ends that CPU's next guest entry or [`Host::idle`] at once.

use alloc::vec::Vec;
use core::ops::Range;

use crate::address::{HostPhys, Page};

/// A deadline that never comes.
pub const NEVER: u64 = u64::MAX;

/// The physical serial ports that the hypervisor drives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SerialPort {
    Console,
    Debugger,
}

/// An interrupt that is neither the timer's nor a kick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostEvent {
    /// A physical device raised this host vector.
    Device(u8),
    MachineCheck {
        bank: u8,
        status: u64,
        address: u64,
    },
}

pub trait Host: Sync {
    /// The APIC ID of each CPU.
    fn apic_ids(&self) -> &[u32];
    /// Whether the CPU has started and can run guests. Every one that the scenario uses has.
    fn is_online(&self, _cpu: usize) -> bool {
        true
    }
    fn current_cpu(&self) -> usize;
    /// EAX, EBX, ECX and EDX of CPUID on this CPU.
    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4];
    /// An MSR of this CPU, or `None` if reading it faults.
    fn read_msr(&self, msr: u32) -> Option<u64>;
    /// Writes an MSR of this CPU, or returns `None` if that faults.
    fn write_msr(&self, msr: u32, value: u64) -> Option<()>;

    /// A number from the CPU's own generator, if it has one that works.
    fn random(&self) -> Option<u64>;

    fn now(&self) -> u64;
    fn ticks_per_second(&self) -> u64;
    /// Interrupts this CPU once, at `deadline` or soon after; at once if it has passed. Replaces
    /// the previous deadline. It may fire early when the deadline is beyond the timer's range.
    fn set_timer(&self, deadline: u64);
    /// Seconds since 1970 in the machine's battery-backed clock.
    fn wall_clock(&self) -> i64;
    fn set_wall_clock(&self, seconds: i64);

    /// Interrupts another CPU, with an NMI while a guest has that CPU's APIC.
    fn kick(&self, cpu: usize);
    /// Sleeps until an interrupt comes. While a guest has this CPU's APIC it only pauses, and
    /// takes none of that guest's interrupts.
    fn idle(&self);
    /// Pauses in a loop that waits for another CPU.
    fn relax(&self) {
        core::hint::spin_loop();
    }
    /// Handles an interrupt that is waiting for this CPU, which would else end the next entry at once.
    fn admit_interrupt(&self) {}
    /// The next event that this CPU has noted.
    fn take_event(&self) -> Option<HostEvent>;

    /// Whether [`Host::lend_apic`] can work: the APICs are in x2APIC mode.
    fn can_lend_apic(&self) -> bool;
    /// Stops using this CPU's APIC for timers and kicks, and leaves it enabled with nothing
    /// pending, in service or unmasked. No kick is lost, and none reaches the guest.
    fn lend_apic(&self);
    /// Takes this CPU's APIC back, whatever state the guest left it in.
    fn reclaim_apic(&self);
    /// Sends a fixed interrupt to a CPU whose APIC is lent.
    fn send_to_lent_apic(&self, cpu: usize, vector: u8);

    /// Takes contiguous RAM for a guest, for good: at `at`, or else as high as it fits and aligned
    /// for the largest pages that it can use. It is not zeroed. The error is the most that would fit.
    fn claim_ram(&self, size: usize, at: Option<HostPhys>) -> Result<HostPhys, usize>;
    /// Takes RAM for the Service VM, for good: the lowest `limit` bytes that are free, or all of
    /// it. `reserve` bytes stay behind for later nested tables and vCPUs. The ranges are sorted.
    fn claim_low_ram(&self, limit: Option<usize>, reserve: usize) -> Vec<Range<HostPhys>>;
    /// The page that holds `address`, if that is RAM which a `claim` call gave out.
    fn guest_page(&self, address: HostPhys) -> Option<&'static Page>;
    /// Zeroes claimed RAM that no guest is running in.
    fn zero(&self, start: HostPhys, size: usize);
    /// Copies into claimed RAM that no guest is running in.
    fn copy_to(&self, start: HostPhys, bytes: &[u8]);
    /// The boot module with this tag.
    fn module(&self, tag: &str) -> Option<&'static [u8]>;

    /// Sends as many bytes as the port takes without waiting, and says how many. A port that does
    /// not exist takes them all.
    fn serial_write(&self, port: SerialPort, bytes: &[u8]) -> usize;
    fn serial_read(&self, port: SerialPort) -> Option<u8>;

    /// Ends the run, from any CPU: prints the last line, then halts, powers off or resets the
    /// machine as the scenario says.
    fn finish(&self, success: bool) -> !;
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct MemoryUse {
    /// All that the hypervisor has, beyond guests' RAM, images and page tables.
    pub kept: u64,
    /// What is allocated on the heap, page tables included.
    pub heap: u64,
    /// What belongs to nobody.
    pub free: u64,
}

/// What only the shell and the profiler ask of the machine.
pub trait Maintenance: Sync {
    /// Reads physical memory, or gives `None` if part of it is not mapped.
    fn read_memory(&self, address: u64, bytes: &mut [u8]) -> Option<()>;
    /// Writes physical memory, or gives `None` if part of it is not mapped for writing.
    fn write_memory(&self, address: u64, bytes: &[u8]) -> Option<()>;
    fn memory_use(&self) -> MemoryUse;
    /// How often a vector has interrupted a CPU. It wraps.
    fn interrupt_count(&self, cpu: usize, vector: u8) -> u32;
    /// Each line of the physical IOAPICs, with its redirection entry.
    fn ioapic_entries(&self) -> Vec<(u32, u64)>;
    /// Lets this CPU's performance counters raise [`COUNTER_VECTOR`] once, or forbids that.
    fn arm_counter_interrupt(&self, armed: bool);
    /// Ends the run and resets the machine.
    fn reboot(&self) -> !;
}

/// The host vectors of the timer, of kicks, and of a performance counter's overflow.
pub const TIMER_VECTOR: u8 = 0xf0;
pub const KICK_VECTOR: u8 = 0xf1;
pub const COUNTER_VECTOR: u8 = 0xf2;
