//! Nested KVM on a workstation that has none: the tool's QEMU runs on a KVM host in an emulator.
//!
//! The tool finds the program `nested-qemu` under QEMU's name. That packs the tool's files into
//! the host's initramfs and becomes the emulator. The host's COM1 is its own console, which goes
//! to the emulator's log. Its next ports carry the inner machine's, so a test notices no difference.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::bochs::Bochs;
use crate::kvm::{Kernel, LOAD_MODULES};
use crate::{Backend, Machine, Overlay, cache, debian13};

const QEMU: &str = "qemu-system-x86_64";
/// The host needs none of the start-up of `builtin:busybox`, and has nothing to protect.
const COMMAND_LINE: &str = "console=ttyS0 quiet panic=-1 mitigations=off rdinit=/host";
/// The most that Bochs keeps in its own memory. Neither emulator touches what is not used.
const BOCHS_MIB: u32 = 2048;
/// Has room for the test whose guest has RAM above 4 GiB.
const QEMU_MIB: u32 = 3072;

/// Options for the inner QEMU that give a host in Bochs a second CPU, and make it much slower.
pub const ON_TWO_CPUS: [&str; 2] = ["-name", "on-two-cpus"];

/// A directory for the front of `PATH`.
pub fn programs(backend: Backend) -> PathBuf {
    // Cargo puts a package's programs in the directory above its tests.
    let test = env::current_exe().unwrap();
    let program = test.ancestors().nth(2).unwrap().join("nested-qemu");
    assert!(program.exists(), "no {}", program.display());
    let profile = program.parent().unwrap().file_name().unwrap().display();
    let name = format!("{profile}-{}", suffix(backend));
    cache::entry(&name, |directory| symlink(&program, directory.join(QEMU)).unwrap())
}

fn suffix(backend: Backend) -> &'static str {
    match backend {
        Backend::Vmx => "kvm-vmx",
        Backend::Svm => "kvm-svm",
    }
}

/// What `nested-qemu` becomes. It must have been found through [`programs`].
pub fn instead_of_qemu(arguments: impl Iterator<Item = String>) -> Command {
    let path = env::var("PATH").unwrap();
    let (ours, _) = path.split_once(':').expect("our directory comes first");
    let backend = [Backend::Vmx, Backend::Svm].into_iter().find(|&it| ours.ends_with(suffix(it)));
    let (mut host, here) = (Host::new(backend.expect(ours)), env::current_dir().unwrap());

    host.overlay.tree(&here, &here);
    let mut ports = Vec::new();
    let (mut script, mut option) = (format!("cd {}\n/usr/bin/{QEMU}", here.display()), None);
    for argument in arguments {
        host.has_second_cpu |= argument == ON_TWO_CPUS[1];
        let value = match option.as_deref() {
            Some("-accel") => "kvm".into(),
            Some("-cpu") => argument.replace("max,vendor=AuthenticAMD", host.cpu()),
            Some("-chardev") => over_serial_port(&argument, &mut ports),
            Some("-bios") => {
                host.overlay.copy(&argument, &argument);
                argument.clone()
            }
            _ => argument.clone(),
        };
        script += &format!(" '{}'", value.replace('\'', r"'\''"));
        option = Some(argument);
    }
    host.command(&script, &ports, &here.join("host"))
}

/// Turns a socket to the tool into the host's next serial port, and notes the socket's TCP port.
fn over_serial_port(chardev: &str, ports: &mut Vec<u16>) -> String {
    let value = |key| chardev.split(',').find_map(|part| part.strip_prefix(key)).expect(chardev);
    ports.push(value("port=").parse().unwrap());
    format!("pipe,id={},path=/dev/ttyS{}", value("id="), ports.len())
}

/// An emulated machine whose Linux has KVM with nesting, and QEMU.
pub struct Host {
    backend: Backend,
    kernel: Kernel,
    has_second_cpu: bool,
    pub overlay: Overlay,
}

impl Host {
    pub fn new(backend: Backend) -> Self {
        let (kernel, overlay) = (Kernel::fetch(), Overlay::default());
        kernel.install(&overlay, backend);
        Self { backend, kernel, has_second_cpu: false, overlay }
    }

    /// The value of `-cpu` for a QEMU on this host.
    pub fn cpu(&self) -> &'static str {
        match self.backend {
            // Bochs' `FALSE_DELIVERY` would strike at KVM's own interrupts, which no guest sees.
            Backend::Vmx => "host,-vmx-apicv-vid",
            Backend::Svm => "host",
        }
    }

    /// The emulator, which runs `script` and ends. The host's console is its standard error, and
    /// the serial ports from COM2 on connect to `ports` on loopback. Its files go to `directory`.
    pub fn command(self, script: &str, ports: &[u16], directory: &Path) -> Command {
        let init = format!(
            "#!/bin/sh
/bin/busybox --install -s /bin
export PATH=/bin:/usr/bin
mount -t devtmpfs dev /dev && mount -t proc proc /proc && mount -t sysfs sys /sys
{LOAD_MODULES}
for port in $(seq {}); do stty -F /dev/ttyS$port 115200 raw -echo clocal; done
{script}
# Changing a terminal's settings waits until its output has been sent.
stty onlcr
poweroff -f
",
            ports.len()
        );
        self.overlay.write("host", init);
        let initrd = self.overlay.builtin("busybox");
        fs::create_dir_all(directory).unwrap();
        match self.backend {
            Backend::Vmx => self.in_bochs(&initrd, ports, directory),
            Backend::Svm => in_qemu(&self.kernel.image(), &initrd, ports, directory),
        }
    }

    fn in_bochs(&self, initrd: &Path, ports: &[u16], directory: &Path) -> Command {
        let cpus = 1 + u32::from(self.has_second_cpu);
        let mut lines = format!(
            "cpu: count={cpus}\nmegs: {BOCHS_MIB}\nclock: time0=utc\ncom1: dev=/dev/stderr\nlog: -\n\
             info: action=ignore\nerror: action=ignore\n"
        );
        for (com, port) in (2..).zip(ports) {
            lines += &format!("com{com}: enabled=1, mode=socket-client, dev=127.0.0.1:{port}\n");
        }
        let bochs =
            Bochs::with_linux(&self.kernel.image(), initrd, COMMAND_LINE).configured(&lines);
        let mut command = bochs.command_in(directory);
        // Bochs 3.0 runs outside its debugger, and so is faster. That is safe only with one CPU.
        Machine::Bochs3.find_emulator(&mut command);
        command.args(self.has_second_cpu.then_some("-debugger"));
        command
    }
}

fn in_qemu(kernel: &Path, initrd: &Path, ports: &[u16], directory: &Path) -> Command {
    fs::copy(initrd, directory.join("initrd")).unwrap();
    // QEMU 7.2 loses a guest's interrupt shadow at VMRUN, and KVM does not make up for that.
    let programs = debian13::programs().unwrap_or("/usr/bin".into());
    let mut qemu = Command::new(programs.join(QEMU));
    qemu.args("-nodefaults -no-reboot -display none -machine q35 -accel tcg".split(' '));
    qemu.args(["-cpu", "max,vendor=AuthenticAMD,-la57", "-m", &QEMU_MIB.to_string()]);
    qemu.arg("-kernel").arg(kernel).args(["-initrd", "initrd", "-append", COMMAND_LINE]);
    qemu.args(["-chardev", "file,id=host,path=/dev/stderr,append=on", "-serial", "chardev:host"]);
    for port in ports {
        qemu.args(["-serial", &format!("tcp:127.0.0.1:{port},nodelay=on")]);
    }
    qemu.current_dir(directory);
    qemu
}
