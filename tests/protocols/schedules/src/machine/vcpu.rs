//! A back end whose VM entry blocks until its guest has an instruction or its CPU an interrupt.

use std::collections::BTreeMap;

use bulkhead_hal::{
    ApicMode, ArchVcpu, BoundVcpu, DebugControl, Event, Exit, Host, IoRegion, OutOfFrames,
    PassedMsr, PendingEvents, VcpuSetup,
};
use bulkhead_mm::World;
use bulkhead_types::apic::EOI;
use bulkhead_types::cpu_state::{CpuState, Register, Segment, SegmentRegister, gpr::RAX};

use super::board::Board;
use super::guest::{GUEST, Guest, Instruction, SERVICE, Who};

/// Where every instruction is. One has ended when RIP has left this address.
pub const CODE: u64 = 0x1000;

pub struct Vcpu {
    board: &'static Board,
    who: Who,
    general: [u64; 16],
    registers: BTreeMap<Register, u64>,
    segments: BTreeMap<SegmentRegister, Segment>,
    injected: Option<Event>,
    wants_window: bool,
    is_fresh: bool,
    is_in_instruction: bool,
}

impl Vcpu {
    /// Tells the guest what the hypervisor has done since the last exit.
    fn enter(&mut self, guest: &mut Guest) {
        if std::mem::take(&mut self.is_fresh) {
            let code = self.segment(SegmentRegister::Cs);
            guest.starts.push(code.base + self.get(Register::Rip));
            self.set_segment(SegmentRegister::Cs, Segment { base: 0, ..code });
        }
        if std::mem::take(&mut self.is_in_instruction) && self.get(Register::Rip) != CODE {
            guest.program.pop_front();
            guest.result = self.general[RAX];
            self.board.report_progress();
        }
        if let Some(event) = self.injected.take() {
            assert!(!matches!(event, Event::Exception(_)), "{:?} got {event:?}", self.who);
            guest.delivered.push(event);
            if matches!(event, Event::Interrupt(_)) && self.who.vm == GUEST {
                guest.program.push_front(Instruction::write_apic(EOI, 0));
            }
        }
        guest.is_running = true;
        guest.check();
    }

    fn execute(&mut self, Instruction(exit, registers): &Instruction) -> Exit {
        registers.iter().for_each(|&(register, value)| self.general[register] = value);
        self.set(Register::Rip, CODE);
        self.is_in_instruction = true;
        *exit
    }
}

impl BoundVcpu for Vcpu {
    fn run(&mut self) -> Exit {
        let (board, who) = (self.board, self.who);
        let mut state = board.lock();
        self.enter(state.guest(who));
        if let Some((memory, page)) = state.guest(who).page.clone() {
            drop(state);
            let is_mapped = memory.lookup(World::Normal, page).is_some();
            state = board.lock();
            state.guest(who).has_page_in_tlb |= is_mapped;
            state.guest(who).check();
        }
        let exit = loop {
            if board.take_interrupt(&mut state, who.cpu) {
                break Exit::HostInterrupt;
            }
            if std::mem::take(&mut self.wants_window) {
                break Exit::InterruptWindow;
            }
            if let Some(instruction) = state.guest(who).program.front() {
                break self.execute(instruction);
            }
            state = board.sleep(state, who.cpu);
        };
        state.guest(who).is_running = false;
        exit
    }

    fn reset(&mut self) {
        if std::mem::take(&mut self.is_in_instruction) {
            self.board.lock().guest(self.who).program.pop_front();
        }
        (self.injected, self.wants_window, self.is_fresh) = (None, false, true);
    }

    fn flush_tlb(&mut self) {
        self.board.lock().guest(self.who).has_page_in_tlb = false;
    }

    fn instruction_length(&self) -> Option<u8> {
        Some(2)
    }

    fn inject(&mut self, event: Event) {
        self.injected = Some(event);
    }

    fn take_event(&mut self) -> Option<Event> {
        self.injected.take()
    }

    fn accepts(&self) -> PendingEvents {
        if self.injected.is_some() { PendingEvents::empty() } else { PendingEvents::all() }
    }

    fn request_window(&mut self, events: PendingEvents) {
        self.wants_window = !events.is_empty();
    }

    fn end_shadow(&mut self) {}
    fn block_nmis(&mut self, _: bool) {}
    fn pass_msr(&mut self, _: PassedMsr, _: bool) {}
    fn pass_ports(&mut self, _: &IoRegion) {}
    fn set_apic_mode(&mut self, _: ApicMode, _: u64) {}
    fn set_interrupt_status(&mut self, _: u8, _: u8) {}
    fn set_eoi_exit_bitmap(&mut self, _: [u64; 4]) {}
    fn set_debugger(&mut self, _: Option<DebugControl>) {}
}

impl ArchVcpu for Vcpu {
    type Backend = Board;

    unsafe fn create(board: &'static Board, setup: VcpuSetup) -> Result<Self, OutOfFrames> {
        let vm = if setup.may_hypercall { SERVICE } else { GUEST };
        Ok(Self {
            board,
            who: Who { vm, cpu: board.current_cpu() },
            general: [0; 16],
            registers: BTreeMap::new(),
            segments: BTreeMap::new(),
            injected: None,
            wants_window: false,
            is_fresh: true,
            is_in_instruction: false,
        })
    }

    unsafe fn bind(&mut self) {}
    unsafe fn unbind(&mut self) {}
}

impl CpuState for Vcpu {
    fn gpr(&self, index: usize) -> u64 {
        self.general[index]
    }

    fn set_gpr(&mut self, index: usize, value: u64) {
        self.general[index] = value;
    }

    fn get(&self, register: Register) -> u64 {
        self.registers.get(&register).copied().unwrap_or_default()
    }

    fn set(&mut self, register: Register, value: u64) {
        self.registers.insert(register, value);
    }

    fn segment(&self, register: SegmentRegister) -> Segment {
        self.segments.get(&register).copied().unwrap_or_default()
    }

    fn set_segment(&mut self, register: SegmentRegister, segment: Segment) {
        self.segments.insert(register, segment);
    }

    fn privilege(&self) -> u8 {
        0
    }

    fn xmm(&self, _: usize) -> u128 {
        0
    }

    fn set_xmm(&mut self, _: usize, _: u128) {}
}
