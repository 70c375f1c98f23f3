use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use crate::{
    post_launched::launch,
    script::{play, rig},
};

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn nothing_that_guests_do_panics_the_vmm_or_reaches_the_safety_vm(script in vec(any::<u8>(), 0..4000), launched: bool) {
        let mut rig = rig();
        if launched {
            launch(&mut rig, "a");
            launch(&mut rig, "b");
        }
        play(&mut rig, &script);
        rig.passes_audit();
    }
}
