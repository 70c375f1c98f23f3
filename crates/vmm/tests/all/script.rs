//! Plays a string of bytes as what hostile guests do. The property test and the fuzzer share it.

use bulkhead_abi::{Id, io::IoRequest};
use bulkhead_emulator::state::gpr::*;
use bulkhead_scenario::{
    Flag,
    VmKind::{PostLaunched, PreLaunched, Service},
};
use bulkhead_vmm::{
    arch::{Exit, Rights},
    vm::State,
};

use super::fake::{MEMORY, Rig, config};

const SAFETY: usize = 1;
const CANARY: u64 = 0x5afe_5afe_5afe_5afe;
/// The Service VM's parameters and its I/O requests share these two pages.
const WORK: u64 = 0x20_0000;

/// A Service VM with two VMs to launch, a VM with a secure world, and one that must stay safe.
pub fn rig() -> Rig {
    let with = |flags: &[Flag], vm| bulkhead_scenario::Vm { flags: flags.into(), ..vm };
    let rig = Rig::new([
        config("service", Service, &[0]),
        config("safety", PreLaunched, &[1]),
        with(&[Flag::SecureWorld], config("trusting", PreLaunched, &[2])),
        with(&[Flag::SecureWorld], config("a", PostLaunched, &[0])),
        with(&[Flag::RealTime], config("b", PostLaunched, &[3])),
    ]);
    rig.poke(SAFETY, WORK, &CANARY);
    rig
}

struct Script<'a>(std::slice::Iter<'a, u8>);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or(0)
    }

    /// Mostly a value that means something: a small number, a name, or an address.
    fn word(&mut self) -> u64 {
        let (kind, small) = (self.byte(), u64::from(self.byte()));
        match kind % 10 {
            0 | 1 => small % 4,
            2 => small,
            3 => WORK + small * 8,
            4 => WORK + (small % 2) * 0x1000,
            5 => small << 12,
            6 => MEMORY - small,
            7 => 0u64.wrapping_sub(small),
            8 => small << 32 | u64::from(self.byte()),
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    fn exit(&mut self) -> (Exit, [(usize, u64); 3]) {
        let (port, size) =
            (u16::from_le_bytes([self.byte(), self.byte() % 16]), 1 << (self.byte() % 3));
        let (first, second) = (self.word(), self.word());
        let msr = [0x800, 0x6e0, 0, 0x200, 0xc000_0080, 0x4b56_4d00][usize::from(self.byte()) % 6]
            + u64::from(port % 64);
        let exit = match self.byte() % 16 {
            0..=2 => Exit::PortRead { port, size },
            3..=5 => Exit::PortWrite { port, size },
            6 => Exit::MsrRead,
            7..=9 => Exit::MsrWrite,
            10 => Exit::Cpuid,
            11 => Exit::NestedFault {
                address: first.into(),
                access: Rights::WRITE,
                during_event: false,
            },
            12 => Exit::SetXcr,
            13 => Exit::TripleFault,
            _ => return self.hypercall(),
        };
        (exit, [(RAX, first), (RDX, second), (RCX, msr)])
    }

    fn hypercall(&mut self) -> (Exit, [(usize, u64); 3]) {
        let id = Id::ALL[usize::from(self.byte()) % Id::ALL.len()];
        (Exit::Hypercall, [(R8, id as u64), (RDI, self.word()), (RSI, self.word())])
    }
}

/// Has whichever guest was last made on a CPU, or the Service VM, exit when it next runs.
fn make_exit(rig: &mut Rig, cpu: Option<usize>, (exit, registers): (Exit, [(usize, u64); 3])) {
    if let Some(guest) = cpu.map_or_else(|| Some(rig.guest((0, 0))), |cpu| rig.newest_guest(cpu)) {
        registers
            .into_iter()
            .for_each(|(register, value)| guest.borrow_mut().general[register] = value);
        guest.borrow_mut().next_exit = Some(exit);
        guest.borrow_mut().delivered.clear();
    }
    rig.pass(1);
}

/// Panics if the VMM does, or if anything reaches the safety VM.
pub fn play(rig: &mut Rig, script: &[u8]) {
    let mut script = Script(script.iter());
    while script.0.len() > 0 {
        match script.byte() % 8 {
            0..=2 => make_exit(rig, None, script.hypercall()),
            3 | 4 => make_exit(rig, Some([0, 2, 3][usize::from(script.byte()) % 3]), script.exit()),
            5 => {
                let state = WORK + 0x1000 + IoRequest::STATE_OFFSET as u64;
                rig.poke(0, state, &u32::from(script.byte() % 5));
            }
            _ => {
                let vm = [0, 0, 2][usize::from(script.byte()) % 3];
                // A secure world may have taken the page.
                rig.ram(vm)
                    .write(WORK + u64::from(script.byte()) * 4, &script.word().to_le_bytes());
            }
        }
        rig.vmm.vms().for_each(|vm| _ = vm.power_on());
    }
    rig.log();
    rig.host.board().sent.clear();
    rig.host.board().direct_interrupts.clear();

    let safety = rig.vm(SAFETY);
    assert_eq!((safety.state(), rig.peek(SAFETY, WORK)), (State::Running, Some(CANARY)));
    assert_eq!(rig.guest((SAFETY, 0)).borrow().delivered, []);
    let (_, start, size) = safety.memory.ram()[0];
    for vm in rig.vmm.vms().filter(|vm| vm.id != SAFETY) {
        for (_, length, mapping) in vm.memory.runs(0u64.into()..(1u64 << 48).into()) {
            assert!(
                mapping.target + length <= start || start + size <= mapping.target,
                "{} reaches the safety VM",
                vm.name()
            );
        }
    }
}
