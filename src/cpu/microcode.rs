//! Loads a microcode update into each CPU, before anything asks what the CPU can do.

use alloc::{format, string::String, vec::Vec};

use bulkhead_platform::PAGE;
use bulkhead_platform::processor::microcode::{self, Error, Update};
use bulkhead_platform::processor::{Identity, Vendor};
use spin::Mutex;
use x86::msr::IA32_BIOS_SIGN_ID;
use zerocopy::IntoBytes;

use super::{ThisCpu, cache, msr};

/// The boot CPU's update, which the others get too. The lock keeps two threads of one core from
/// loading at once.
static CHOSEN: Mutex<Option<Chosen>> = Mutex::new(None);

struct Chosen {
    /// Without its data, which lay in the boot module.
    update: Update<'static>,
    /// Aligned as Intel's CPUs want it.
    data: Vec<u128>,
}

/// Copies this CPU's update out of a boot module, if there is one.
pub fn choose(module: &[u8]) -> Result<(), Error> {
    *CHOSEN.lock() = microcode::newest_for(module, &ThisCpu)?.map(|update| {
        let mut data = alloc::vec![0_u128; update.data.len().div_ceil(size_of::<u128>())];
        data.as_mut_bytes()[..update.data.len()].copy_from_slice(update.data);
        Chosen { update: update.without_data(), data }
    });
    Ok(())
}

/// Frees the update, once every CPU has had it.
pub fn forget() {
    CHOSEN.lock().take();
}

pub fn revision() -> u32 {
    let id = Identity::of(&ThisCpu);
    if id.vendor == Vendor::Intel {
        // SAFETY: the next CPUID puts the revision there (SDM volume 3, 11.11.7).
        unsafe { msr::try_write(IA32_BIOS_SIGN_ID, 0) };
        raw_cpuid::cpuid!(1);
    }
    id.microcode(&ThisCpu)
}

/// Gives this CPU the chosen update, unless it has that or a later one.
pub fn load() -> Result<(), String> {
    let chosen = CHOSEN.lock();
    let before = revision();
    let Some(Chosen { update, data }) = chosen.as_ref().filter(|it| it.update.suits(&ThisCpu))
    else {
        return Ok(());
    };
    let data = data.as_bytes().as_ptr_range();
    // Some of Intel's CPUs hang unless their caches are clean.
    if update.vendor == Vendor::Intel {
        cache::flush_all();
    }
    // SAFETY: the CPU checks the update's signature, and reads only `data`.
    unsafe {
        msr::try_write(update.trigger(), data.start as u64);
        // A Zen 1 or 2 leaves those pages uncached in its TLB.
        let first_page = data.start as usize & !(PAGE as usize - 1);
        (first_page..data.end as usize)
            .step_by(PAGE as usize)
            .for_each(|page| x86::tlb::flush(page));
    }
    if revision() == update.revision {
        return Ok(());
    }
    Err(format!("it did not take microcode {:#x}, and keeps {before:#x}", update.revision))
}
