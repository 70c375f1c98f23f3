//! Links every guest at a fixed address, since a Multiboot loader does not relocate.

fn main() {
    let folder = env!("CARGO_MANIFEST_DIR");
    println!("cargo::rerun-if-changed=guest.ld");
    println!("cargo::rustc-link-arg-bins=--no-pie");
    println!("cargo::rustc-link-arg-bins=--script={folder}/guest.ld");
}
