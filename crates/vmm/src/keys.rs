//! Keys for secure worlds, derived from the platform's seed with HKDF-SHA-512 (RFC 5869).
//!
//! A key depends on the seed, the VM's name and its purpose, and tells nothing of any other key.

use alloc::{boxed::Box, string::String, vec::Vec};

use bulkhead_abi::secure::KeyInfo;
use bulkhead_hal::Host;
use bulkhead_scenario::{Flag, Hypervisor, Scenario, SeedSource};
use hkdf::Hkdf;
use sha2::Sha512;

const SALT: &[u8] = b"Bulkhead secure world, version 1";
const SHORTEST_SEED: usize = 32;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SeedError {
    #[error("seed = \"random\", but this CPU gives no random numbers")]
    NoRandom,
    #[error("seed = \"file\", but the boot loader gave no module tagged \"{0}\"")]
    NoModule(String),
    #[error("the seed file has {0} bytes, and needs at least {SHORTEST_SEED}")]
    TooShort(usize),
}

pub struct PlatformSeed(Option<Hkdf<Sha512>>);

impl PlatformSeed {
    pub fn find(settings: &Hypervisor, host: &dyn Host) -> Result<Self, SeedError> {
        let secret: Vec<u8> = match settings.seed {
            SeedSource::None => return Ok(Self(None)),
            SeedSource::Random => {
                let words: Option<Vec<_>> =
                    (0..8).map(|_| host.random().map(u64::to_le_bytes)).collect();
                words.ok_or(SeedError::NoRandom)?.concat()
            }
            SeedSource::File => {
                let tag = settings.seed_file.clone().unwrap_or_default();
                host.module(&tag).ok_or(SeedError::NoModule(tag))?.into()
            }
        };
        match secret.len() {
            SHORTEST_SEED.. => Ok(Self(Some(Hkdf::new(Some(SALT), &secret)))),
            length => Err(SeedError::TooShort(length)),
        }
    }

    pub fn is_present(&self) -> bool {
        self.0.is_some()
    }

    /// The keys of the VM with this name. Without a seed there are none, and the count says so.
    pub fn keys_for(&self, vm: &str) -> Box<KeyInfo> {
        let mut info = no_keys();
        if let Some(seed) = &self.0 {
            let KeyInfo { user_seeds, device_seeds, seed_count, attestation_key, .. } = &mut *info;
            let keys = [
                ("user", &mut user_seeds[0].seed[..]),
                ("device", &mut device_seeds[0].seed),
                ("attestation", attestation_key),
            ];
            // No name holds a colon. Expanding fails only for a key of many kilobytes.
            let derive = |(purpose, key): (&str, &mut [u8])| {
                seed.expand_multi_info(&[purpose.as_bytes(), b":", vm.as_bytes()], key).is_ok()
            };
            *seed_count = keys.into_iter().all(derive).into();
        }
        info
    }
}

/// The keys of every VM that could have a secure world. Deriving one takes too long once VMs run.
pub struct Keys(Vec<Option<Box<KeyInfo>>>);

impl Keys {
    pub fn derive(seed: &PlatformSeed, scenario: &Scenario) -> Self {
        let derive = |vm: &bulkhead_scenario::Vm| {
            // The Service VM may ask for a secure world when it creates a VM.
            let could_have_one = vm.has(Flag::SecureWorld) || !vm.starts_at_boot();
            (seed.is_present() && could_have_one).then(|| seed.keys_for(&vm.name))
        };
        Self(scenario.vms.iter().map(derive).collect())
    }

    pub(crate) fn exist_for(&self, vm: usize) -> bool {
        self.0[vm].is_some()
    }

    pub(crate) fn of_vm(&self, vm: usize) -> Box<KeyInfo> {
        self.0[vm].clone().unwrap_or_else(no_keys)
    }
}

fn no_keys() -> Box<KeyInfo> {
    let own_size = size_of::<KeyInfo>() as u32;
    Box::new(KeyInfo { own_size, platform: KeyInfo::PLATFORM, ..KeyInfo::default() })
}
