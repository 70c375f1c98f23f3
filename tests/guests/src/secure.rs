//! Starts a secure world, and passes between the two worlds.
//!
//! The trusted OS is a copy of this same program. Its page tables put the copy where the original
//! is, so the same code runs in both worlds, each with variables, a stack and descriptor tables of
//! its own. Once it has loaded those tables, it depends on nothing that the normal world can change.

use core::arch::{asm, naked_asm};
use core::sync::atomic::AtomicU64;

use bulkhead_abi::Id;
use bulkhead_abi::secure::{KeyInfo, SECURE_MEMORY_BASE, SecureBoot, SecureStartup};
use spin::Once;

use crate::boot;
use crate::cpu::{peek, poke, read_cr3};

/// How much of its memory the trusted OS asks for. Its stack is at the end.
pub const SIZE: u64 = 4 << 20;
/// Where the secure world sees the first GiB of normal memory.
pub const NORMAL_MEMORY: u64 = 1 << 30;

const PROGRAM_START: u64 = 1 << 20;
const LARGE_PAGE_SIZE: u64 = 2 << 20;
const PRESENT_WRITABLE: u64 = 0b11;
const LARGE_PAGE: u64 = 1 << 7;
/// The trusted OS's page tables, as offsets in its memory. The first page gets its keys.
const PAGE_MAP: u64 = 0x1000;
const DIRECTORY_POINTERS: u64 = 0x2000;
const SECURE_DIRECTORY: u64 = 0x3000;
const NORMAL_DIRECTORY: u64 = 0x4000;

/// RDI, RSI, RDX and RBX: all that crosses a switch.
pub type Message = [u64; 4];
pub type Main = fn(&KeyInfo, &SecureStartup) -> !;

static MAIN: Once<Main> = Once::new();

/// Makes the page directory at `directory` map the GiB at `target`.
fn fill_directory(directory: u64, target: u64) {
    for index in 0..512 {
        poke(
            directory + 8 * index,
            (target + index * LARGE_PAGE_SIZE) | LARGE_PAGE | PRESENT_WRITABLE,
        );
    }
}

/// Where the entry for the GiB at `address` lies in a table of directory pointers.
fn pointer_offset(address: u64) -> u64 {
    8 * (address >> 30)
}

/// Maps secure memory into the caller's page tables, with which the trusted OS starts.
pub fn map_memory() {
    #[repr(align(4096))]
    struct Directory([AtomicU64; 512]);
    static DIRECTORY: Directory = Directory([const { AtomicU64::new(0) }; _]);
    let directory = DIRECTORY.0.as_ptr() as u64;
    fill_directory(directory, SECURE_MEMORY_BASE);
    let pointers = peek::<u64>(read_cr3()) & !0xfff;
    poke(pointers + pointer_offset(SECURE_MEMORY_BASE), directory | PRESENT_WRITABLE);
}

/// Puts a trusted OS that runs `main` at `base`, which is secure memory or free RAM.
pub fn load(base: u64, main: Main) -> SecureBoot {
    MAIN.call_once(|| main);
    map_memory();
    for address in (PROGRAM_START..boot::first_free_page()).step_by(8) {
        poke(base + address, peek::<u64>(address));
    }
    let table = |offset| (SECURE_MEMORY_BASE + offset) | PRESENT_WRITABLE;
    poke(base + PAGE_MAP, table(DIRECTORY_POINTERS));
    for (address, directory) in [
        (0, SECURE_DIRECTORY),
        (SECURE_MEMORY_BASE, SECURE_DIRECTORY),
        (NORMAL_MEMORY, NORMAL_DIRECTORY),
    ] {
        poke(base + DIRECTORY_POINTERS + pointer_offset(address), table(directory));
    }
    fill_directory(base + SECURE_DIRECTORY, SECURE_MEMORY_BASE);
    fill_directory(base + NORMAL_DIRECTORY, 0);
    let entry = base + entry as *const () as u64;
    SecureBoot {
        own_size: size_of::<SecureBoot>() as u32,
        version: 2,
        base: base as u32,
        base_high: (base >> 32) as u32,
        entry: entry as u32,
        entry_high: (entry >> 32) as u32,
        memory_size: SIZE as u32,
        ..SecureBoot::default()
    }
}

/// Runs the trusted OS until its first [`switch`], and gives the hypercall's result.
pub fn initialize(boot: &SecureBoot) -> i64 {
    call(Id::InitializeSecureWorld, [&raw const *boot as u64, 0, 0, 0]).0
}

/// Passes to the other world, and returns with what that world sends when it passes back.
pub fn switch(message: Message) -> Message {
    let (result, answer) = call(Id::WorldSwitch, message);
    assert_eq!(result, 0, "the world switch was refused");
    answer
}

/// Unlike a plain hypercall, this expects the other world to replace the registers that cross.
fn call(id: Id, [mut rdi, mut rsi, mut rdx, mut rbx]: Message) -> (i64, Message) {
    let result;
    // SAFETY: the operands name every register that changes, and RBX is put back.
    unsafe {
        asm!(
            "xchg rbx, r9", "vmcall", "xchg rbx, r9",
            in("r8") id as u64, out("rax") result,
            inout("rdi") rdi, inout("rsi") rsi, inout("rdx") rdx, inout("r9") rbx,
        );
    }
    (result, [rdi, rsi, rdx, rbx])
}

/// Runs at its place in secure memory, and goes on at the address that the program is linked for.
#[unsafe(naked)]
extern "C" fn entry() -> ! {
    naked_asm!(
        "movabs rax, {page_map}", "mov cr3, rax",
        "movabs rax, offset {start}", "call rax",
        page_map = const SECURE_MEMORY_BASE + PAGE_MAP, start = sym start,
    )
}

extern "C" fn start(startup: &SecureStartup) -> ! {
    MAIN.get().expect("`load` has set it")(&peek(SECURE_MEMORY_BASE), startup)
}
