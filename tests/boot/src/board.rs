//! A QEMU machine that stands in for a real board: the tool has no part in running it.

use std::process::Command;

use crate::{Backend, Machine, Overlay, output_of};

/// Only ends runs that hang.
const TIMEOUT: &str = "600";

/// What the board is made of, as QEMU's arguments.
pub struct Board(pub &'static str);

impl Board {
    /// QEMU, with the first serial port on its standard output.
    pub fn command(&self) -> Command {
        let mut command = Command::new("timeout");
        command.args(["--foreground", "--signal=KILL", TIMEOUT]);
        // Killing `timeout` then ends the emulator too.
        command.args(["setpriv", "--pdeathsig=KILL", "qemu-system-x86_64"]);
        command.args("-nodefaults -no-reboot -display none -serial stdio".split(' '));
        command.args(self.0.split_whitespace());
        if Backend::Svm.machine() == Machine::Qemu10 {
            Machine::Qemu10.find_emulator(&mut command);
        }
        command
    }

    /// Boots `builtin:KERNEL` with no hypervisor, and returns what it printed before powering off.
    pub fn run_linux(&self, kernel: &str, command_line: &str, overlay: &Overlay) -> String {
        let mut qemu = self.command();
        // With a thread for each CPU, one can run an `int3` that another has already patched away.
        qemu.args(["-accel", "tcg,thread=single"]);
        qemu.arg("-kernel").arg(overlay.builtin(kernel));
        qemu.arg("-initrd").arg(overlay.builtin("busybox"));
        qemu.args(["-append", &format!("console=ttyS0 panic=-1 {command_line}")]);
        output_of(&mut qemu).replace('\r', "")
    }
}
