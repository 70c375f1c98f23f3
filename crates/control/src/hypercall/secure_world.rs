//! The calls between a VM's normal world and its secure one.

use bulkhead_types::ensure;

use super::call::{Call, Failure, Outcome};

pub fn initialize(call: &mut Call) -> Outcome {
    call.caller.initialize_secure_world(call.address(0))?;
    Err(Failure::Later)
}

pub fn switch(call: &mut Call) -> Outcome {
    Ok(call.caller.switch_worlds()?)
}

pub fn save_or_restore(call: &mut Call) -> Outcome {
    call.caller.save_or_restore_secure_world()?;
    ensure(!call.caller.has_work(), Failure::Later)
}
