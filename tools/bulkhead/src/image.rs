//! A bundle as one GRUB image that boots from BIOS and UEFI, as a CD or a USB stick.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::bundle::{Bundle, GRUB_SCRIPT};
use crate::{process, progress::Step};

const TOOLS: &[(&str, &str)] =
    &[("grub-mkrescue", "grub-common"), ("xorriso", "xorriso"), ("mformat", "mtools")];
const PLATFORMS: &[(&str, &str)] =
    &[("/usr/lib/grub/i386-pc", "grub-pc-bin"), ("/usr/lib/grub/x86_64-efi", "grub-efi-amd64-bin")];
const GRUB_MODULES: &str = "all_video boot configfile echo iso9660 multiboot multiboot2 normal \
                            search serial sleep terminal terminfo test true";
/// The GRUB that grub-mkrescue makes for UEFI loads all of these, and complains of any it misses.
const PARTITION_MODULES: &str = "part_acorn part_amiga part_apple part_bsd part_dfly part_dvh \
                                 part_gpt part_msdos part_plan part_sun part_sunpc";
const DIRECTORY: &str = "boot/bulkhead";

pub fn write(bundle: &Bundle, image: &Path) -> Result<()> {
    process::require(TOOLS)?;
    // grub-mkrescue would leave a missing platform out without a word.
    for (directory, package) in PLATFORMS {
        ensure!(
            Path::new(directory).is_dir(),
            "cannot find {directory}\nhelp: on Debian, run `apt-get install {package}`"
        );
    }
    let step = &mut Step::start("making the boot image");
    let scratch = tempfile::tempdir()?;
    let root = scratch.path().join("root");
    bundle.stage(&root.join(DIRECTORY))?;
    fs::create_dir(root.join("boot/grub"))?;
    let script = format!("configfile /{DIRECTORY}/{GRUB_SCRIPT}\n");
    fs::write(root.join("boot/grub/grub.cfg"), script)?;

    let mut command = Command::new("grub-mkrescue");
    command.args(["--fonts=", "--locales=", "--themes="]);
    command.arg(format!("--install-modules={GRUB_MODULES} {PARTITION_MODULES}"));
    // Its own temporary files then go with ours, even if it is killed.
    command.env("TMPDIR", scratch.path());
    command.arg("--output").arg(image).arg(root);
    process::run(&mut command, step)
}
