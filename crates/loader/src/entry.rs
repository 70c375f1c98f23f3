//! The state in which a kernel is entered: flat segments, a stack, and interrupts off.
//!
//! The selectors are those that Linux's boot protocol demands. No other protocol minds them.

use alloc::vec::Vec;

use bulkhead_abi::VcpuRegs;
use zerocopy::IntoBytes;

use crate::Error;
use crate::layout::PAGE_SIZE;
use crate::placement::{FOUR_GIB, Placement};

pub const RAX: usize = 0;
pub const RBX: usize = 3;
const RSP: usize = 4;
pub const RSI: usize = 6;

const CODE_SELECTOR: u16 = 0x10;
const DATA_SELECTOR: u16 = 0x18;
const CODE_32_RIGHTS: u32 = 0xc09b;
const CODE_64_RIGHTS: u32 = 0xa09b;
const DATA_RIGHTS: u32 = 0xc093;

const CR0_PE_ET_NE: u64 = 0x31;
const CR0_PG: u64 = 1 << 31;
const CR4_PAE: u64 = 1 << 5;
const EFER_LME_LMA: u64 = 0x500;
const RFLAGS_FIXED: u64 = 1 << 1;

const PRESENT_WRITABLE: u64 = 0b11;
const LARGE_PAGE: u64 = 1 << 7;
const LARGE_PAGE_SIZE: usize = 2 << 20;
const TABLE_ENTRIES: usize = 512;
/// One for each GiB that is mapped.
const DIRECTORIES: u64 = 4;

const STACK_SIZE: u64 = 4 * PAGE_SIZE;

/// 32-bit protected mode, with paging off.
pub fn protected_mode(rip: u64, memory: &mut Placement) -> Result<VcpuRegs, Error> {
    flat(rip, CODE_32_RIGHTS, memory)
}

/// 64-bit mode, with the first 4 GiB mapped one to one.
pub fn long_mode(rip: u64, memory: &mut Placement) -> Result<VcpuRegs, Error> {
    let size = (2 + DIRECTORIES) * PAGE_SIZE;
    Ok(VcpuRegs {
        cr0: CR0_PE_ET_NE | CR0_PG,
        cr3: memory.build_info("page table", size, identity_map)?,
        cr4: CR4_PAE,
        efer: EFER_LME_LMA,
        ..flat(rip, CODE_64_RIGHTS, memory)?
    })
}

fn flat(rip: u64, code_rights: u32, memory: &mut Placement) -> Result<VcpuRegs, Error> {
    if rip >= FOUR_GIB {
        return Err(Error::BadEntry(rip));
    }
    let mut regs = VcpuRegs {
        rip,
        cr0: CR0_PE_ET_NE,
        rflags: RFLAGS_FIXED,
        cs: CODE_SELECTOR,
        cs_access_rights: code_rights,
        cs_limit: u32::MAX,
        ..VcpuRegs::default()
    };
    [regs.ss, regs.ds, regs.es, regs.fs, regs.gs] = [DATA_SELECTOR; 5];

    let gdt = [0, 0, flat_descriptor(code_rights), flat_descriptor(DATA_RIGHTS)];
    regs.gdt.base = memory.put_info("GDT", gdt.as_bytes().into())?.into();
    regs.gdt.limit = size_of_val(&gdt) as u16 - 1;
    regs.general[RSP] = memory.build_info("stack", STACK_SIZE, |_| Vec::new())? + STACK_SIZE;
    Ok(regs)
}

fn flat_descriptor(rights: u32) -> u64 {
    const WHOLE_LIMIT: u64 = 0x000f_0000_0000_ffff;
    u64::from(rights) << 40 | WHOLE_LIMIT
}

/// A PML4, a PDPT and the directories, in that order from `root`.
fn identity_map(root: u64) -> Vec<u8> {
    let link = |page| (root + page * PAGE_SIZE) | PRESENT_WRITABLE;
    let mut entries = Vec::from([link(1)]);
    entries.resize(TABLE_ENTRIES, 0);
    entries.extend((2..2 + DIRECTORIES).map(link));
    entries.resize(2 * TABLE_ENTRIES, 0);
    let pages = (0..FOUR_GIB).step_by(LARGE_PAGE_SIZE);
    entries.extend(pages.map(|page| page | LARGE_PAGE | PRESENT_WRITABLE));
    entries.as_bytes().into()
}
