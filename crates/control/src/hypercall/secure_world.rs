//! The calls between a VM's normal world and its secure one.

use super::call::{Call, Outcome};

pub fn initialize(call: &mut Call) -> Outcome {
    Ok(call.caller.initialize_secure_world(call.address(0))?)
}

pub fn switch(call: &mut Call) -> Outcome {
    Ok(call.caller.switch_worlds()?)
}

pub fn save_or_restore(call: &mut Call) -> Outcome {
    Ok(call.caller.save_or_restore_secure_world()?)
}
