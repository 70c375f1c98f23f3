//! An example for the secure world: its side holds a key, and signs for the normal side.

#![no_std]
#![no_main]

use bulkhead_abi::secure::{KeyInfo, SECURE_MEMORY_BASE, SecureStartup};
use bulkhead_guests::cpu::{peek, poke};
use bulkhead_guests::{check, check_eq, guest, println, secure};
use ed25519_compact::{KeyPair, PublicKey, Seed, Signature};

/// Lies in normal memory. Its address is all that a switch carries.
#[derive(Clone, Copy)]
#[repr(C)]
struct Request {
    text: [u8; 16],
    public_key: [u8; PublicKey::BYTES],
    signature: [u8; Signature::BYTES],
}

guest!(normal_side);

fn normal_side() {
    let boot = secure::load(SECURE_MEMORY_BASE, secure_side);
    check_eq!(secure::initialize(&boot), 0);

    let mut request = Request { text: *b"open the valve 7", public_key: [0; _], signature: [0; _] };
    secure::switch([&raw mut request as u64, 0, 0, 0]);
    let (key, signature) = (PublicKey::new(request.public_key), Signature::new(request.signature));
    check!(key.verify(request.text, &signature).is_ok());
    check!(key.verify(b"open the valve 8", &signature).is_err());
    println!("normal: the signature fits that text alone, under the key {:02x?}...", &key[..4]);

    let keys: u64 = peek(SECURE_MEMORY_BASE);
    check_eq!(keys, u64::MAX);
    println!("normal: where the private key lies, I read {keys:#x}");
}

fn secure_side(keys: &KeyInfo, _: &SecureStartup) -> ! {
    assert!(keys.seed_count > 0, "the scenario names no seed");
    let pair = KeyPair::from_seed(Seed::new(keys.attestation_key));
    println!("secure: I have derived my key pair");
    loop {
        let [address, ..] = secure::switch([0; 4]);
        // The normal side is not trusted, so its address must not lead into secure memory.
        if address >= secure::NORMAL_MEMORY - size_of::<Request>() as u64 {
            continue;
        }
        let Request { text, .. } = peek(secure::NORMAL_MEMORY + address);
        let signature = *pair.sk.sign(text, None);
        poke(secure::NORMAL_MEMORY + address, Request { text, public_key: *pair.pk, signature });
        println!("secure: I have signed \"{}\"", text.escape_ascii());
    }
}
