//! Gives the boot CPU its microcode, and reports what kind of processor it then is.

use alloc::vec::Vec;

use bulkhead_platform::processor::{Identity, errata, microcode::MODULE_TAG};
use bulkhead_scenario::module_has_tag;
use log::{info, warn};

use crate::cpu::{ThisCpu, hide_unusable_features, microcode};
use crate::memory::modules::Module;

/// Takes the module of microcode out of `modules`. The board runs without an update that is bad or
/// refused, as it would have before there was one.
pub fn update(modules: &mut Vec<Module>) {
    let before = microcode::revision();
    if let Some(index) = modules.iter().position(|it| module_has_tag(&it.string, MODULE_TAG)) {
        if let Err(error) = microcode::choose(modules[index].bytes) {
            warn!("warning: {MODULE_TAG} is not used: {error}");
        }
        // It has the updates for every processor, which take far more RAM than the hypervisor.
        // SAFETY: `choose` has made a copy, and nothing else has seen the module.
        unsafe { modules.remove(index).release() };
    }
    if let Err(reason) = microcode::load() {
        warn!("warning: CPU 0: {reason}");
        microcode::forget();
    }
    hide_unusable_features();

    let (id, now) = (Identity::of(&ThisCpu), microcode::revision());
    if now == before {
        info!("{id}; microcode {now:#x}");
    } else {
        info!("{id}; microcode {now:#x}, updated from {before:#x}");
    }
    let errata = Vec::from_iter(errata::of(&ThisCpu).iter().map(|erratum| erratum.name));
    if !errata.is_empty() {
        info!("errata worked around: {}", errata.join(", "));
    }
    if errata::is_cpuid_limited(&ThisCpu) {
        warn!(
            "warning: CPUID is cut short, so guests get no AVX: turn off \"Limit CPUID Maxval\" in \
             the firmware's setup"
        );
    }
}
