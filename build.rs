//! Links the hypervisor with its own layout. The test guests share its target but not this.

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/linker.ld");
    println!("cargo::rustc-link-arg-bins=--script={script}");
    println!("cargo::rerun-if-changed=linker.ld");
}
