//! What the workstation's tool hands to the device model.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use bulkhead_config::{launch_script, load};

use super::guest::Host;
use crate::machine::Machine;
use crate::service_vm::ServiceVm;
use crate::settings::{self, Function};

/// Its values are at the limits of what `bulkhead check` accepts.
const SCENARIO: &str = r#"version = 1
[[vm]]
name = "service"
kind = "service"
kernel = "builtin:lean"

[[vm]]
name = "fifteen-letters"
kind = "post-launched"
cpus = [1, 2]
memory = "1M"
kernel = "builtin:debian"
cmdline = "a='b c' $d"
virtio = [
    { type = "block", path = "disk", size = "1K", queues = 16, slot = "00:01.0" },
    { type = "entropy", slot = "00:01.7" },
    { type = "console", backend = "file", path = "log", slot = "00:1f.0" },
]
"#;

#[test]
fn the_configurators_launch_script_launches_its_vm_and_takes_further_flags() {
    let host = Host::new();
    host.write("it's here/plant.toml", SCENARIO);
    let folder = host.path("it's here").canonicalize().unwrap();
    let scenario = load(&folder.join("plant.toml"), None).unwrap().scenario;
    let written = launch_script::write_all(scenario, &folder, "the plant's.bin").unwrap();

    host.write("bulkhead-dm", "#!/bin/sh\nprintf '%s\\n' \"$@\"\n");
    fs::set_permissions(host.path("bulkhead-dm"), PermissionsExt::from_mode(0o755)).unwrap();
    let settings = |flags: &[&str]| {
        let mut script = Command::new("sh");
        script.arg(folder.join(&written[0])).args(flags);
        script.env("PATH", format!("{}:/usr/bin:/bin", host.path("").display()));
        let arguments = String::from_utf8(script.output().unwrap().stdout).unwrap();
        match settings::parse(arguments.lines()).unwrap() {
            settings::Command::Launch(settings) => *settings,
            settings::Command::Print(text) => panic!("{text}"),
        }
    };

    let plain = settings(&[]);
    assert_eq!((&*plain.name, plain.memory), ("fifteen-letters", 1 << 20));
    assert_eq!(plain.cmdline, "a='b c' $d");
    assert_eq!(plain.kernel, Some(folder.join("fifteen-letters.kernel")));
    assert!(matches!(
        Vec::from_iter(plain.functions.values())[..],
        [Function::Block(_), Function::Entropy, Function::Console(_)]
    ));

    fs::copy(host.path("kernel"), plain.kernel.unwrap()).unwrap();
    let larger = settings(&["-m", "16M"]);
    Machine::create(larger, host.fake.clone(), &ServiceVm { root: host.path("") }).unwrap();
    assert_eq!(host.fake.state().lent_bytes, 16 << 20);
    assert_eq!(folder.join("disk").metadata().unwrap().len(), 1024);
}
