//! Picks where to run, and says why.
//!
//! `/dev/kvm` proves nothing: it exists on many machines that cannot run a hypervisor in a guest.

#[cfg(test)]
mod tests;

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, bail};

use super::{Emulator, qemu};

struct Vendor {
    feature: &'static str,
    module: &'static str,
    /// The module's parameter for nested paging.
    paging: &'static str,
    /// What QEMU must be able to give a guest.
    cpu: &'static str,
}

const VENDORS: &[Vendor] = &[
    Vendor {
        feature: "vmx",
        module: "kvm_intel",
        paging: "ept",
        cpu: "host,+vmx,+vmx-ept,+vmx-unrestricted-guest,enforce",
    },
    Vendor { feature: "svm", module: "kvm_amd", paging: "npt", cpu: "host,+svm,+npt,enforce" },
];

/// Returns the emulator, and words that name it and give the reason.
pub fn choose(asked: Option<Emulator>) -> Result<(Emulator, String)> {
    let kvm = || nested_support(Path::new("/")).and_then(try_kvm);
    let (emulator, reason) = match asked {
        Some(emulator) => {
            if emulator == Emulator::Kvm
                && let Err(obstacle) = kvm()
            {
                bail!("cannot run on KVM: {obstacle}\nhelp: use `--on qemu` or `--on bochs`");
            }
            (emulator, "as --on asks".into())
        }
        None => match kvm() {
            Ok(()) => (Emulator::Kvm, "since nested virtualization works".into()),
            Err(obstacle) => (Emulator::Qemu, format!("not KVM, since {obstacle}")),
        },
    };
    let name = match emulator {
        Emulator::Kvm => "KVM",
        Emulator::Qemu => "QEMU's software emulation (SVM)",
        Emulator::Bochs => "Bochs (VMX)",
    };
    Ok((emulator, format!("{name}, {reason}")))
}

/// What the kernel whose files are under `root` says about nested virtualization.
fn nested_support(root: &Path) -> Result<&'static Vendor, String> {
    let read = |path: &str| fs::read_to_string(root.join(path)).unwrap_or_default();
    let cpuinfo = read("proc/cpuinfo");
    let flags = cpuinfo.lines().find(|line| line.starts_with("flags"));
    let has = |feature| flags.is_some_and(|line| line.split(' ').any(|flag| flag == feature));
    let vendor = VENDORS.iter().find(|vendor| has(vendor.feature));
    let vendor = vendor.ok_or("this CPU offers neither VMX nor SVM")?;
    let device = root.join("dev/kvm");
    if let Err(error) = fs::File::options().read(true).write(true).open(device) {
        return Err(format!("/dev/kvm cannot be opened: {error}"));
    }
    for parameter in ["nested", vendor.paging] {
        let module = vendor.module;
        let value = read(&format!("sys/module/{module}/parameters/{parameter}"));
        if !matches!(value.trim(), "Y" | "1") {
            return Err(format!("the {module} module has `{parameter}` off"));
        }
    }
    Ok(vendor)
}

/// Has QEMU create a vCPU with the features that the hypervisor needs, and quit.
fn try_kvm(vendor: &Vendor) -> Result<(), String> {
    let attempt = || {
        let mut child = Command::new(qemu::PROGRAM)
            .args(["-accel", "kvm", "-cpu", vendor.cpu, "-nodefaults", "-S"])
            .args(["-display", "none", "-monitor", "stdio"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        if let Some(monitor) = &mut child.stdin {
            // If QEMU has already given up, its own message says more than this error.
            let _ = std::io::Write::write_all(monitor, b"quit\n");
        }
        child.wait_with_output()
    };
    match attempt() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(String::from_utf8_lossy(&output.stderr).trim().into()),
        Err(error) => Err(format!("{} cannot be run: {error}", qemu::PROGRAM)),
    }
}
