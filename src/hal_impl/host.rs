//! The machine as the VMM sees it.

use bulkhead_hal::{CounterMsr, Host, HostEvent, LentApicMsr, SerialPort};
use bulkhead_scenario::module_has_tag;
use bulkhead_types::ram::Page;

use crate::board::{Board, console, power, termination};
use crate::cpu::{self, cache, interrupts, local, msr, random, tsc};
use crate::irq::apic::{self, Ipi};
use crate::{smp, traps};

impl Host for Board {
    fn apic_ids(&self) -> &[u32] {
        &self.apic_ids
    }

    fn is_online(&self, cpu: usize) -> bool {
        smp::is_online(cpu)
    }

    fn current_cpu(&self) -> usize {
        local::current().index()
    }

    fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        cpu::cpuid(leaf, subleaf)
    }

    fn read_msr(&self, index: u32) -> Option<u64> {
        msr::try_read(index)
    }

    fn write_counter(&self, counter: CounterMsr, value: u64) {
        // SAFETY: a counter writes no memory, and its interrupt has a handler.
        unsafe { msr::try_write(counter.number(), value) };
    }

    fn random(&self) -> Option<u64> {
        random::number()
    }

    fn now(&self) -> u64 {
        tsc::now()
    }

    fn ticks_per_second(&self) -> u64 {
        tsc::hz()
    }

    fn set_timer(&self, deadline: u64) {
        apic::set_timer(deadline);
    }

    fn wall_clock(&self) -> i64 {
        self.rtc.read()
    }

    fn set_wall_clock(&self, seconds: i64) {
        self.rtc.set(seconds);
    }

    fn kick(&self, cpu: usize) {
        apic::kick(cpu);
    }

    fn idle(&self) {
        if apic::is_lent() {
            core::hint::spin_loop();
        } else {
            interrupts::wait();
        }
    }

    fn admit_interrupt(&self) {
        if !apic::is_lent() {
            interrupts::admit();
        }
    }

    fn take_event(&self) -> Option<HostEvent> {
        traps::take_event()
    }

    fn poll_machine_checks(&self) {
        traps::machine_check::look_for_records();
    }

    fn take_power_button(&self) -> bool {
        power::take_button_press(&self.acpi.fadt)
    }

    fn flush_caches(&self) {
        cache::flush_all();
    }

    fn flush_page(&self, page: &Page) {
        cache::flush_page(page);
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

    fn write_lent_apic(&self, register: LentApicMsr, value: u64) {
        if apic::is_lent() {
            // SAFETY: the hypervisor uses none of these registers while the APIC is lent.
            unsafe { msr::try_write(register as u32, value) };
        }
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
