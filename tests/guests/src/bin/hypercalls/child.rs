//! The launched VM. It takes each command from a port, and its argument from an MMIO register to
//! which it writes the result. Only the device model answers either.

use bulkhead_guests::cpu::{self, inl, peek, poke};
use bulkhead_guests::pci::{self, Function};
use bulkhead_guests::{apic, edu, interrupts, ioapic, power};
use zerocopy::TryFromBytes;

use crate::callers::Caller;

pub const COMMAND_PORT: u16 = 0x5000;
pub const KEYBOARD_PORT: u16 = 0x64;
pub const REGISTER: u64 = 0xd000_0000;
pub const PIN: u8 = 20;
pub const LINE_VECTOR: u8 = 0x51;
pub const MESSAGE_VECTOR: u8 = 0x52;
pub const EDU_REGISTERS: u64 = 0xc000_0000;
pub const EDU_PIN: u8 = 21;
pub const EDU_VECTOR: u8 = 0x53;
pub const POKED: u64 = 0x0123_4567_89ab_cdef;

#[derive(Clone, Copy, Debug, TryFromBytes)]
#[repr(u32)]
pub enum Command {
    Peek,
    PeekWord,
    Poke,
    /// Adds one to the 32 bits at the address, in one instruction.
    Increment,
    ReadPort,
    /// Writes the argument's bytes to the command port with `rep outsb`.
    WriteString,
    CountInterrupts,
    /// Lets the PCI function in that slot decode memory.
    EnableFunction,
    RaiseEdu,
    ApicId,
    CallAsPlain,
    CallAsSecure,
    TripleFault,
    Exit,
    PowerOff,
    ResetByKeyboard,
    Hang,
}

pub fn obey() -> ! {
    apic::enable();
    for vector in [LINE_VECTOR, MESSAGE_VECTOR] {
        interrupts::set_handler(vector, |_| apic::end_of_interrupt());
    }
    ioapic::route(PIN, LINE_VECTOR, 0);
    interrupts::set_handler(EDU_VECTOR, |_| {
        poke(EDU_REGISTERS + edu::ACKNOWLEDGE, 1_u32);
        apic::end_of_interrupt();
    });
    ioapic::route(EDU_PIN, EDU_VECTOR, ioapic::LEVEL | ioapic::ACTIVE_LOW);
    cpu::enable_interrupts();
    loop {
        let command = zerocopy::try_transmute!(inl(COMMAND_PORT)).expect("a command");
        poke(REGISTER, perform(command, peek(REGISTER)));
    }
}

fn perform(command: Command, argument: u64) -> u64 {
    match command {
        Command::Peek => return peek(argument),
        Command::PeekWord => return peek::<u32>(argument).into(),
        Command::Poke => poke(argument, POKED),
        // SAFETY: the address is a device's.
        Command::Increment => unsafe { core::arch::asm!("inc dword ptr [{}]", in(reg) argument) },
        Command::ReadPort => return cpu::inb(argument as u16).into(),
        // SAFETY: it reads the eight bytes of the argument.
        Command::WriteString => unsafe {
            core::arch::asm!("rep outsb", in("dx") COMMAND_PORT, inout("rsi") &raw const argument => _, inout("rcx") 8_u64 => _);
        },
        Command::CountInterrupts => return interrupts::count(argument as u8).into(),
        Command::EnableFunction => {
            poke(Function(argument as u8).in_ecam() + u64::from(pci::COMMAND), pci::MEMORY);
        }
        Command::RaiseEdu => poke(EDU_REGISTERS + edu::RAISE, 1_u32),
        Command::ApicId => return apic::id().into(),
        Command::CallAsPlain => return Caller::Plain.wrong_cells(),
        Command::CallAsSecure => return Caller::Secure.wrong_cells(),
        Command::TripleFault => power::triple_fault(),
        Command::Exit => power::exit(argument as u32),
        Command::PowerOff => power::off(),
        Command::ResetByKeyboard => cpu::outb(KEYBOARD_PORT, 0xfe),
        Command::Hang => loop {
            poke(argument, peek::<u64>(argument) + 1);
        },
    }
    0
}
