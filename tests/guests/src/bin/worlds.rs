//! Calls the secure world's three hypercalls rightly and wrongly, across two reboots.
//!
//! With `mode=unflagged` it expects to have no secure world. With `mode=escape` its secure world
//! jumps into normal memory, which must stop the VM.

#![no_std]
#![no_main]

use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bulkhead_abi::secure::{
    KeyInfo, SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE, SecureBoot, SecureStartup,
};
use bulkhead_abi::{Errno, Id};
use bulkhead_guests::cpu::{hypercall, peek, poke, rdmsr, wrmsr};
use bulkhead_guests::fault::{Fault, catch, in_ring3};
use bulkhead_guests::secure::{self, Message};
use bulkhead_guests::{boot, check, check_eq, cmos, guest, power, run, time};

const CALLS: [Id; 3] = [Id::InitializeSecureWorld, Id::WorldSwitch, Id::SaveRestoreSecureWorld];
/// Free RAM, for a trusted OS that is loaded outside secure memory.
const IMAGE: u64 = 8 << 20;
/// What each world keeps in its registers.
const NORMAL_MARK: u64 = 0x1111_1111;
const SECURE_MARK: u64 = 0x5ec2_e700;
/// STAR, LSTAR, kernel GS base, TSC_AUX and SYSENTER_ESP.
const MSRS: [u32; 5] = [0xc000_0081, 0xc000_0082, 0xc000_0102, 0xc000_0103, 0x175];
const CMOS_KEY: [u8; 4] = [0x40, 0x41, 0x42, 0x43];

/// The requests that the secure side serves.
const ECHO: u64 = 0;
const DESCRIBE: u64 = 1;
const CALL: u64 = 2;
const EXCHANGE_SECRET: u64 = 3;
const READ_NORMAL: u64 = 4;
const RUN_NORMAL: u64 = 5;

static SECRET: AtomicU64 = AtomicU64::new(0);

guest!(main);

fn main() {
    secure::map_memory();
    match (boot::argument("mode"), cmos::count_boot()) {
        (Some("unflagged"), _) => run![a_vm_without_the_flag_has_no_such_instruction],
        (Some(_), _) => run![the_secure_world_cannot_run_normal_memory],
        (None, 0) => {
            run![
                wrong_calls_change_nothing,
                an_image_in_ram_moves_out_of_reach,
                four_registers_cross_and_nothing_else,
                a_world_is_started_once_and_saved_from_outside
            ];
            power::reboot();
        }
        (None, 1) => {
            run![a_saved_world_comes_back_after_a_reboot];
            power::reboot();
        }
        (None, _) => run![a_world_that_was_not_saved_is_scrubbed_and_its_keys_stay_the_same],
    }
}

fn call(id: Id, argument: u64) -> i64 {
    hypercall(id as u64, argument, 0)
}

fn refusal(errno: Errno) -> i64 {
    errno.to_register() as i64
}

fn a_vm_without_the_flag_has_no_such_instruction() {
    for id in CALLS {
        check_eq!(catch(|| call(id, 0)), Err(Fault::INVALID_OPCODE));
    }
    check_eq!(peek::<u64>(SECURE_MEMORY_BASE), u64::MAX);
}

fn wrong_calls_change_nothing() {
    let good = secure::load(IMAGE, secure_side);
    for id in CALLS {
        check_eq!(in_ring3(|| call(id, &raw const good as u64)), Err(Fault::GENERAL_PROTECTION));
    }
    check_eq!(call(Id::CreateVm, 0), refusal(Errno::Invalid));
    check_eq!(call(Id::WorldSwitch, 0), refusal(Errno::NotPermitted));
    check_eq!(call(Id::SaveRestoreSecureWorld, 0), refusal(Errno::Invalid));
    check_eq!(call(Id::InitializeSecureWorld, 1 << 40), refusal(Errno::Fault));
    let bad = [
        SecureBoot { version: 3, ..good },
        SecureBoot { entry: 0, ..good },
        SecureBoot { base: good.base + 1, ..good },
        SecureBoot { memory_size: 32 << 20, ..good },
        SecureBoot { base_high: 1, entry_high: 1, ..good },
    ];
    for boot in bad {
        check_eq!(secure::initialize(&boot), refusal(Errno::Fault));
    }
    check_eq!([IMAGE, SECURE_MEMORY_BASE].map(peek::<u64>), [0, 0]);
}

fn an_image_in_ram_moves_out_of_reach() {
    let boot = secure::load(IMAGE, secure_side);
    mark_registers(NORMAL_MARK);
    // Version 1 has no high halves, so these must not be read.
    check_eq!(
        secure::initialize(&SecureBoot { version: 1, base_high: 9, entry_high: 9, ..boot }),
        0
    );
    let [key, size, ticks_per_ms] = ask(DESCRIBE, 0);
    check_eq!((size, ticks_per_ms), (secure::SIZE, time::ticks_per_second() / 1000));
    CMOS_KEY.into_iter().zip(key.to_le_bytes()).for_each(|(index, byte)| cmos::write(index, byte));

    let secret = &raw const SECRET as u64;
    ask(EXCHANGE_SECRET, 7);
    for place in [IMAGE + secret, SECURE_MEMORY_BASE + secret] {
        poke(place, 8u64);
        check_eq!(peek::<u64>(place), u64::MAX);
    }
    check_eq!((SECRET.swap(9, SeqCst), ask(EXCHANGE_SECRET, 10)[0]), (0, 7));
    check_eq!(ask(READ_NORMAL, secret)[0], 9);
}

fn four_registers_cross_and_nothing_else() {
    let (answer, is_intact) = switch_with_marks([ECHO, 2, 3, 4], NORMAL_MARK);
    check_eq!(answer, [!2, !3, !4, true.into()]);
    check!(is_intact);
}

fn a_world_is_started_once_and_saved_from_outside() {
    check_eq!(call(Id::InitializeSecureWorld, 0), refusal(Errno::NotPermitted));
    for id in [Id::InitializeSecureWorld, Id::SaveRestoreSecureWorld] {
        check_eq!(ask(CALL, id as u64)[0], Errno::NotPermitted.to_register());
    }
    check_eq!(call(Id::SaveRestoreSecureWorld, 0), 0);
}

fn a_saved_world_comes_back_after_a_reboot() {
    check!(registers_hold(0));
    mark_registers(NORMAL_MARK);
    check_eq!(peek::<u64>(SECURE_MEMORY_BASE), u64::MAX);
    check_eq!(call(Id::WorldSwitch, 0), refusal(Errno::NotPermitted));
    check_eq!(call(Id::SaveRestoreSecureWorld, 0), 0);
    check_eq!(ask(EXCHANGE_SECRET, 11)[0], 10);
}

fn a_world_that_was_not_saved_is_scrubbed_and_its_keys_stay_the_same() {
    check_eq!(call(Id::SaveRestoreSecureWorld, 0), refusal(Errno::Invalid));
    for (start, size) in [(SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE), (IMAGE, secure::SIZE)] {
        check_eq!(
            (start..start + size).step_by(8).find(|&address| peek::<u64>(address) != 0),
            None
        );
    }
    mark_registers(NORMAL_MARK);
    check_eq!(secure::initialize(&secure::load(SECURE_MEMORY_BASE, secure_side)), 0);
    let key = ask(DESCRIBE, 0)[0] as u32;
    check!(key != 0 && key.to_le_bytes() == CMOS_KEY.map(cmos::read));
}

fn the_secure_world_cannot_run_normal_memory() {
    const RET: u8 = 0xc3;
    check_eq!(secure::initialize(&secure::load(SECURE_MEMORY_BASE, secure_side)), 0);
    poke(IMAGE, RET);
    secure::switch([RUN_NORMAL, IMAGE, 0, 0]);
    check!(false, "the secure world ran an instruction from normal memory");
}

/// Makes a request, and checks that neither world has ever found its registers changed.
#[track_caller]
fn ask(request: u64, argument: u64) -> [u64; 3] {
    let ([answer @ .., secure_is_intact], is_intact) =
        switch_with_marks([request, argument, 0, 0], NORMAL_MARK);
    check_eq!((is_intact, secure_is_intact), (true, 1));
    answer
}

fn secure_side(keys: &KeyInfo, startup: &SecureStartup) -> ! {
    let mut always_intact = registers_hold(0);
    mark_registers(SECURE_MARK);
    let mut answer = [0; 3];
    loop {
        let message = [answer[0], answer[1], answer[2], always_intact.into()];
        let ([request, argument, third, fourth], is_intact) =
            switch_with_marks(message, SECURE_MARK);
        always_intact &= is_intact;
        match request {
            ECHO => answer = [!argument, !third, !fourth],
            DESCRIBE => {
                answer = [
                    u64::from_le_bytes(keys.attestation_key.as_chunks().0[0]),
                    startup.memory_size.into(),
                    startup.tsc_per_ms,
                ]
            }
            CALL => answer[0] = hypercall(argument, 0, 0) as u64,
            EXCHANGE_SECRET => answer[0] = SECRET.swap(argument, SeqCst),
            READ_NORMAL => answer[0] = peek(secure::NORMAL_MEMORY + argument),
            // SAFETY: the normal side has put a return there.
            _ => unsafe { asm!("call {}", in(reg) secure::NORMAL_MEMORY + argument) },
        }
    }
}

fn mark_registers(mark: u64) {
    MSRS.into_iter().for_each(|msr| wrmsr(msr, mark));
    // SAFETY: compiled code uses none of these.
    unsafe {
        asm!("movq xmm0, {0}", "movq xmm15, {0}", "mov dr0, {0}", "mov cr2, {0}", in(reg) mark)
    };
}

fn registers_hold(mark: u64) -> bool {
    let mut found = [0u64; 4];
    // SAFETY: it only reads them.
    unsafe {
        asm!(
            "movq {}, xmm0", "movq {}, xmm15", "mov {}, dr0", "mov {}, cr2",
            out(reg) found[0], out(reg) found[1], out(reg) found[2], out(reg) found[3],
        );
    }
    found.into_iter().chain(MSRS.map(rdmsr)).all(|value| value == mark)
}

/// Switches with `mark` in every general register that is free. Says whether all registers that
/// do not cross still hold it afterwards.
fn switch_with_marks([mut rdi, mut rsi, mut rdx, mut rbx]: Message, mark: u64) -> (Message, bool) {
    let differences: u64;
    // SAFETY: the operands name every register that changes, and RBX and RBP are put back.
    unsafe {
        asm!(
            "push rbx", "push rbp", "push rax", "mov rbx, r9",
            ".irp register, rcx, rbp, r9, r10, r11, r12, r13, r14, r15", "mov \\register, rax", ".endr",
            "vmcall",
            ".irp register, rcx, rbp, r9, r10, r11, r12, r13, r14, r15", "xor \\register, [rsp]", "or rax, \\register", ".endr",
            "mov r9, rbx", "pop rcx", "pop rbp", "pop rbx",
            inout("rax") mark => differences, in("r8") Id::WorldSwitch as u64,
            inout("rdi") rdi, inout("rsi") rsi, inout("rdx") rdx, inout("r9") rbx,
            out("rcx") _, out("r10") _, out("r11") _, out("r12") _, out("r13") _, out("r14") _, out("r15") _,
        );
    }
    ([rdi, rsi, rdx, rbx], differences == 0 && registers_hold(mark))
}
