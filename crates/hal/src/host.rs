//! All that the VMM asks of the machine.
//!
//! Time is in ticks of the host's TSC, which all CPUs share. CPUs are numbered from 0, as the
//! scenario numbers them. The VMM runs with interrupts off, so one that is sent to a busy CPU
//! waits, and ends that CPU's next guest entry or [`Host::idle`] at once.

use bulkhead_types::{HostPhys, ram::Page};

use crate::{CounterMsr, LentApicMsr};

/// A deadline that never comes.
pub const NEVER: u64 = u64::MAX;

/// The host vectors of the timer, of kicks, and of a performance counter's overflow.
pub const TIMER_VECTOR: u8 = 0xf0;
pub const KICK_VECTOR: u8 = 0xf1;
pub const COUNTER_VECTOR: u8 = 0xf2;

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
        lost: Option<LostMemory>,
    },
}

/// RAM whose contents a machine check says are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LostMemory {
    pub address: HostPhys,
    /// A CPU tried to use it, and has stopped the guest that did.
    pub was_consumed: bool,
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
    /// Does nothing if this CPU lacks the counter, or refuses the value.
    fn write_counter(&self, msr: CounterMsr, value: u64);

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
    /// Makes events of the errors that this CPU's banks hold. A corrected one raises nothing.
    fn poll_machine_checks(&self) {}

    /// Whether the board's power button has been pressed since the last call.
    fn take_power_button(&self) -> bool {
        false
    }

    /// WBINVD. It takes milliseconds, and empties a cache that other CPUs use too.
    fn flush_caches(&self) {}
    /// Writes a page back to RAM from every CPU's caches, and drops it from them.
    fn flush_page(&self, _page: &Page) {}

    /// Whether [`Host::lend_apic`] can work: the APICs are in x2APIC mode.
    fn can_lend_apic(&self) -> bool;
    /// Stops using this CPU's APIC for timers and kicks, and leaves it enabled with nothing
    /// pending, in service or unmasked. No kick is lost, and none reaches the guest.
    fn lend_apic(&self);
    /// Takes this CPU's APIC back, whatever state the guest left it in.
    fn reclaim_apic(&self);
    /// Writes a register of this CPU's APIC, which is lent.
    fn write_lent_apic(&self, register: LentApicMsr, value: u64);
    /// Sends a fixed interrupt to a CPU whose APIC is lent.
    fn send_to_lent_apic(&self, cpu: usize, vector: u8);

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
