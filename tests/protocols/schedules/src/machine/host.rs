//! The board as the hypervisor sees it.

use std::cell::Cell;

use bulkhead_hal::{
    CounterMsr, Host, HostEvent, LentApicMsr, Maintenance, MemoryUse, NEVER, SerialPort,
};

use super::board::{Board, CPUS, MILLISECOND};

shuttle::thread_local! {
    /// The test's own threads count as the last CPU, which has no VM.
    pub static CURRENT_CPU: Cell<usize> = Cell::new(CPUS - 1);
}

impl Host for Board {
    fn apic_ids(&self) -> &[u32] {
        &[0, 1, 2, 3]
    }

    fn current_cpu(&self) -> usize {
        CURRENT_CPU.with(Cell::get)
    }

    /// A CPU with an x2APIC and few leaves.
    fn cpuid(&self, leaf: u32, _subleaf: u32) -> [u32; 4] {
        match leaf {
            0 => [1, 0, 0, 0],
            1 => [u32::MAX; 4],
            0x8000_0000 => [0x8000_0008, 0, 0, 0],
            0x8000_0008 => [48 << 8 | 46, 0, 0, 0],
            _ => [0; 4],
        }
    }

    fn now(&self) -> u64 {
        Board::now(self)
    }

    fn ticks_per_second(&self) -> u64 {
        1000 * MILLISECOND
    }

    fn set_timer(&self, deadline: u64) {
        self.lock().cores[self.current_cpu()].timer = (deadline != NEVER).then_some(deadline);
    }

    fn kick(&self, cpu: usize) {
        let state = &mut *self.lock();
        state.cores[cpu].has_ipi = true;
        self.rouse(state, cpu);
    }

    fn idle(&self) {
        let (mut state, cpu) = (self.lock(), self.current_cpu());
        while !self.take_interrupt(&mut state, cpu) {
            state = self.sleep(state, cpu);
        }
    }

    fn relax(&self) {
        shuttle::thread::yield_now();
    }

    fn admit_interrupt(&self) {
        self.take_interrupt(&mut self.lock(), self.current_cpu());
    }

    fn module(&self, tag: &str) -> Option<&'static [u8]> {
        (tag == super::KERNEL).then_some(&[0xf4])
    }

    fn finish(&self, _success: bool) -> ! {
        unreachable!("the housekeeper never runs")
    }

    fn take_event(&self) -> Option<HostEvent> {
        None
    }

    fn read_msr(&self, _: u32) -> Option<u64> {
        None
    }

    fn random(&self) -> Option<u64> {
        None
    }

    fn wall_clock(&self) -> i64 {
        0
    }

    fn can_lend_apic(&self) -> bool {
        false
    }

    fn serial_write(&self, _: SerialPort, bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn serial_read(&self, _: SerialPort) -> Option<u8> {
        None
    }

    fn write_counter(&self, _: CounterMsr, _: u64) {}
    fn set_wall_clock(&self, _: i64) {}
    fn lend_apic(&self) {}
    fn reclaim_apic(&self) {}
    fn write_lent_apic(&self, _: LentApicMsr, _: u64) {}
    fn send_to_lent_apic(&self, _: usize, _: u8) {}
}

impl Maintenance for Board {
    fn memory_use(&self) -> MemoryUse {
        MemoryUse::default()
    }

    fn interrupt_count(&self, _: usize, _: u8) -> u32 {
        0
    }

    fn ioapic_entries(&self) -> Box<dyn Iterator<Item = (u32, u64)>> {
        Box::new(std::iter::empty())
    }

    fn arm_counter_interrupt(&self, _: bool) {}

    fn reboot(&self) -> ! {
        self.finish(true)
    }
}
