//! Says what to boot, and on which machine.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::{Overlay, Run, guest, repository, scratch, tool};

/// Long enough for a loaded machine: this only ends runs that hang.
const DEFAULT_TIMEOUT: u64 = 600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// In Bochs.
    Vmx,
    /// In QEMU's software emulation.
    Svm,
}

fn guests_in(scenario: &str) -> impl Iterator<Item = &str> {
    let mentions = scenario.split("\"guests/").skip(1);
    mentions.filter_map(|mention| mention.split('"').next())
}

pub struct Boot {
    backend: Backend,
    directory: TempDir,
    scenario: PathBuf,
    overlay: Option<Overlay>,
    timeout: u64,
    options: Vec<String>,
    emulator_options: Vec<String>,
}

impl Boot {
    /// Boots the text of a scenario, in which `"guests/NAME"` is a guest from `tests/guests`.
    pub fn new(backend: Backend, scenario: &str) -> Self {
        let mut boot = Self::at(backend, PathBuf::new()).file("scenario.toml", scenario);
        boot.scenario = boot.path("scenario.toml");
        fs::create_dir(boot.path("guests")).unwrap();
        for name in guests_in(scenario) {
            let link = boot.path("guests").join(name);
            if !link.is_symlink() {
                symlink(guest(name), link).unwrap();
            }
        }
        boot
    }

    /// Boots one guest alone on CPU 0, in a VM of the same name with an exit device at port 0xf4.
    pub fn guest(backend: Backend, name: &str) -> Self {
        let vm = format!("name = \"{name}\"\nkernel = \"guests/{name}\"");
        let rest = "cpus = [0]\nmemory = \"32M\"\ndevice = [{ type = \"exit\", port = 0xf4 }]";
        Self::new(backend, &format!("version = 1\n[[vm]]\n{vm}\n{rest}\n"))
    }

    /// Boots a file of `configs` where it lies.
    pub fn config(backend: Backend, name: &str) -> Self {
        let path = repository().join("configs").join(name);
        for name in guests_in(&fs::read_to_string(&path).unwrap()) {
            guest(name);
        }
        Self::at(backend, path)
    }

    fn at(backend: Backend, scenario: PathBuf) -> Self {
        let timeout = std::env::var("BULKHEAD_TEST_TIMEOUT");
        Self {
            backend,
            directory: scratch(),
            scenario,
            overlay: None,
            timeout: timeout.map_or(DEFAULT_TIMEOUT, |text| text.parse().unwrap()),
            options: Vec::new(),
            emulator_options: Vec::new(),
        }
    }

    /// A path in the run's own directory, where a scenario given as text also lies.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Writes a file beside the scenario.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
        self
    }

    /// Puts an executable file into every `builtin:busybox`. Those in `etc/bulkhead.d` run at
    /// start-up, and fail the run if they fail.
    pub fn overlay(mut self, path: &str, contents: impl AsRef<[u8]>) -> Self {
        self.overlay.get_or_insert_default().write(path, contents);
        self
    }

    pub fn with_overlay(mut self, overlay: Overlay) -> Self {
        self.overlay = Some(overlay);
        self
    }

    /// Gives `builtin:busybox` guests a shell, for [`Run::shell`].
    pub fn interactive(self) -> Self {
        self.options(["--interactive"])
    }

    /// Lets QEMU's CPUs really run at once, for a test of races between them. Bochs cannot.
    ///
    /// QEMU's own races then show (`docs/emulators.md`). So no guest may be Linux, and no CPU but the
    /// first may restore FPU state often, as it does when vCPUs share it or switch worlds.
    pub fn parallel(self) -> Self {
        match self.backend {
            Backend::Vmx => self,
            Backend::Svm => self.options(["--parallel"]),
        }
    }

    /// Adds options of `bulkhead run`, such as `--cpus`, `--memory`, `--firmware` or `--multiboot`.
    pub fn options(mut self, options: impl IntoIterator<Item = impl ToString>) -> Self {
        let options = options.into_iter();
        self.options.extend(options.map(|word| word.to_string()));
        self
    }

    /// Adds arguments for QEMU, or lines for Bochs' configuration file.
    pub fn emulator_options(mut self, options: impl IntoIterator<Item = impl ToString>) -> Self {
        let options = options.into_iter().map(|word| word.to_string());
        self.emulator_options.extend(options);
        self
    }

    pub fn timeout(mut self, seconds: u64) -> Self {
        self.timeout = seconds;
        self
    }

    pub fn start(self) -> Run {
        let mut command = tool();
        command.arg("run").arg(&self.scenario).args(&self.options);
        command.args(["--timeout", &self.timeout.to_string()]);
        command.arg("--logs").arg(self.path("logs"));
        if let Some(overlay) = &self.overlay {
            let root = self.path("overlay");
            fs::rename(overlay.root(), &root).unwrap();
            command.arg("--overlay").arg(root);
        }
        // GRUB costs a second or two, so only a test that is about the way of booting pays for it.
        let ways = ["--media", "--firmware", "--multiboot"];
        let has_way = |option: &String| ways.iter().any(|way| option.starts_with(way));
        command.args(match self.backend {
            Backend::Vmx => &["--on=bochs"][..],
            Backend::Svm if self.options.iter().any(has_way) => &["--on=qemu"],
            Backend::Svm => &["--on=qemu", "--media=direct"],
        });
        command.arg("--").args(&self.emulator_options);
        Run::spawn(&mut command, self.directory)
    }

    /// Runs to the end, which must have status 0.
    #[track_caller]
    pub fn succeeds(self) -> Run {
        let mut run = self.start();
        run.succeeds();
        run
    }
}
