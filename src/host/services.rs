//! The machine as the VMM sees it.

use alloc::vec::Vec;
use core::arch::x86_64::__cpuid_count;
use core::ops::Range;

use bulkhead_scenario::module_has_tag;
use bulkhead_vmm::address::{HostPhys, Page};
use bulkhead_vmm::host::{Host, HostEvent, SerialPort};

use super::apic::{self, Ipi};
use super::{Machine, clock, console, cpu, interrupts, msr, random, smp, termination};

fn number(address: HostPhys) -> u64 {
    address.as_usize() as u64
}

fn address(number: u64) -> HostPhys {
    HostPhys::from_usize(number as usize)
}

impl Host for Machine {
    fn apic_ids(&self) -> &[u32] {
        &self.apic_ids
    }

    fn is_online(&self, cpu: usize) -> bool {
        smp::is_online(cpu)
    }

    fn current_cpu(&self) -> usize {
        cpu::current().index()
    }

    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let result = __cpuid_count(leaf, subleaf);
        [result.eax, result.ebx, result.ecx, result.edx]
    }

    fn read_msr(&self, index: u32) -> Option<u64> {
        msr::try_read(index)
    }

    fn write_msr(&self, index: u32, value: u64) -> Option<()> {
        // SAFETY: the VMM names only MSRs from its own lists, unless the scenario has handed the
        // whole machine to the shell's user.
        unsafe { msr::try_write(index, value) }.then_some(())
    }

    fn random(&self) -> Option<u64> {
        random::number()
    }

    fn now(&self) -> u64 {
        clock::now()
    }

    fn ticks_per_second(&self) -> u64 {
        clock::hz()
    }

    fn set_timer(&self, deadline: u64) {
        apic::set_timer(deadline);
    }

    fn wall_clock(&self) -> i64 {
        self.read_rtc()
    }

    fn set_wall_clock(&self, seconds: i64) {
        self.rtc.lock().set(seconds);
    }

    fn kick(&self, cpu: usize) {
        apic::kick(cpu);
    }

    fn idle(&self) {
        match apic::is_lent() {
            true => core::hint::spin_loop(),
            false => interrupts::wait(),
        }
    }

    fn admit_interrupt(&self) {
        if !apic::is_lent() {
            interrupts::admit();
        }
    }

    fn take_event(&self) -> Option<HostEvent> {
        interrupts::take_event()
    }

    fn can_lend_apic(&self) -> bool {
        apic::is_x2apic()
    }

    fn lend_apic(&self) {
        apic::lend();
    }

    fn reclaim_apic(&self) {
        apic::reclaim();
    }

    fn send_to_lent_apic(&self, cpu: usize, vector: u8) {
        apic::send(self.apic_ids[cpu], Ipi::Fixed(vector));
    }

    fn claim_ram(&self, size: usize, at: Option<HostPhys>) -> Result<HostPhys, usize> {
        let claimed = match at {
            Some(start) => self.guest_ram.claim_at(number(start), size as u64).ok_or(0),
            None => self.guest_ram.claim(size as u64),
        };
        claimed.map(address).map_err(|room| room as usize)
    }

    fn claim_low_ram(&self, limit: Option<usize>, reserve: usize) -> Vec<Range<HostPhys>> {
        let limit = limit.unwrap_or(usize::MAX) as u64;
        let ranges = self.guest_ram.claim_low(limit, reserve as u64).into_iter();
        ranges.map(|r| address(r.start)..address(r.end)).collect()
    }

    fn guest_page(&self, address: HostPhys) -> Option<&'static Page> {
        self.guest_ram.page(number(address))
    }

    fn zero(&self, start: HostPhys, size: usize) {
        self.guest_ram.zero(number(start), size);
    }

    fn copy_to(&self, start: HostPhys, bytes: &[u8]) {
        self.guest_ram.copy_to(number(start), bytes);
    }

    fn module(&self, tag: &str) -> Option<&'static [u8]> {
        let module = self.modules.iter().find(|m| module_has_tag(&m.string, tag));
        module.map(|module| module.bytes)
    }

    fn serial_write(&self, port: SerialPort, bytes: &[u8]) -> usize {
        match port {
            SerialPort::Console => console::write(bytes),
            SerialPort::Debugger => {
                (self.debugger.lock().as_mut()).map_or(bytes.len(), |uart| uart.send_bytes(bytes))
            }
        }
    }

    fn serial_read(&self, port: SerialPort) -> Option<u8> {
        match port {
            SerialPort::Console => console::read(),
            SerialPort::Debugger => self.debugger.lock().as_mut()?.try_receive_byte().ok(),
        }
    }

    fn finish(&self, success: bool) -> ! {
        termination::finish(success)
    }
}
