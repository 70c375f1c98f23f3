//! SGX's enclave page cache. It leaves this pool for good, as [`EpcPages`].

use alloc::string::{String, ToString};
use alloc::{format, vec::Vec};
use core::{arch::asm, ops::Range};

use bulkhead_hal::{EpcAccess, EpcPages};
use bulkhead_platform::sgx::{Epc, NoEpc};
use bulkhead_types::HostPhys;
use spin::{Mutex, Once};

use super::paging;
use crate::cpu::ThisCpu;

const EREMOVE: u64 = 3;

/// It looks at the CPU only once a VM asks.
#[derive(Default)]
pub struct EpcPool(Once<Result<Mutex<Epc>, NoEpc>>);

impl EpcPool {
    pub fn claim(&self, size: u64) -> Result<Vec<EpcPages>, String> {
        let epc = self.0.call_once(|| Epc::detect(&ThisCpu).map(Mutex::new));
        let pieces = epc.as_ref().map_err(|&lack| lack).and_then(|epc| epc.lock().take(size));
        pieces.map_err(|lack| lack.to_string())?.into_iter().map(reach).collect()
    }
}

/// `piece` has just been taken from the pool.
fn reach(piece: Range<u64>) -> Result<EpcPages, String> {
    let range = HostPhys::new(piece.start)..HostPhys::new(piece.end);
    // EREMOVE takes a linear address. The range register of the EPC overrides its memory type.
    if !paging::map_device(range.start, piece.end - piece.start) {
        return Err(format!("the hypervisor cannot map it at {:#x}", piece.start));
    }
    // SAFETY: CPUID lists these pages as EPC, they are mapped, and the pool gives each out once.
    Ok(unsafe { EpcPages::new(range, &Encls) })
}

struct Encls;

impl EpcAccess for Encls {
    unsafe fn remove(&self, page: HostPhys) -> bool {
        let error: u64;
        // SAFETY: there is an EPC only if SGX is on, and the page is mapped to itself. EREMOVE
        // changes nothing that the hypervisor can read.
        unsafe {
            asm!("encls", inout("rax") EREMOVE => error, in("rcx") page.as_u64(), options(nostack));
        }
        error == 0
    }
}
