//! Says what to boot, and on which machine.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::{Machine, Overlay, Place, Run, guest, repository, scratch};

/// Long enough for a loaded machine: this only ends runs that hang.
const DEFAULT_TIMEOUT: u64 = 600;

fn guests_in(scenario: &str) -> impl Iterator<Item = &str> {
    let mentions = scenario.split("\"guests/").skip(1);
    mentions.filter_map(|mention| mention.split('"').next())
}

pub struct Boot {
    place: Place,
    parallel: bool,
    directory: TempDir,
    scenario: PathBuf,
    overlay: Option<Overlay>,
    timeout: u64,
    options: Vec<String>,
    emulator_options: Vec<String>,
}

impl Boot {
    /// Boots the text of a scenario, in which `"guests/NAME"` is a guest from `tests/guests`.
    pub fn new(place: impl Into<Place>, scenario: &str) -> Self {
        let mut boot = Self::at(place, PathBuf::new()).file("scenario.toml", scenario);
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
    pub fn guest(place: impl Into<Place>, name: &str) -> Self {
        let vm = format!("name = \"{name}\"\nkernel = \"guests/{name}\"");
        let rest = "cpus = [0]\nmemory = \"32M\"\ndevice = [{ type = \"exit\", port = 0xf4 }]";
        Self::new(place, &format!("version = 1\n[[vm]]\n{vm}\n{rest}\n"))
    }

    /// Boots a file of `configs` where it lies.
    pub fn config(place: impl Into<Place>, name: &str) -> Self {
        let path = repository().join("configs").join(name);
        for name in guests_in(&fs::read_to_string(&path).unwrap()) {
            guest(name);
        }
        Self::at(place, path)
    }

    fn at(place: impl Into<Place>, scenario: PathBuf) -> Self {
        let timeout = std::env::var("BULKHEAD_TEST_TIMEOUT");
        Self {
            place: place.into(),
            parallel: false,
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
        Self { parallel: true, ..self }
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

    /// The machine that this will run on.
    pub fn machine(&self) -> Machine {
        match self.place {
            Place::Only(machine) => machine,
            Place::Any(backend) => {
                let (chosen, usual) = (backend.machine(), backend.usual_machine());
                if self.suits(chosen, usual) { chosen } else { usual }
            }
        }
    }

    /// Whether what was written for `usual` can run on `chosen`.
    fn suits(&self, chosen: Machine, usual: Machine) -> bool {
        // Options are in one emulator's language, and the sockets that they name are not nested.
        let understands_options = chosen.is_bochs() == usual.is_bochs() && !chosen.is_nested();
        let scenario = fs::read_to_string(&self.scenario).unwrap_or_default();
        let has_devices = ["emulator.device", "iommu"].iter().any(|key| scenario.contains(key));
        let needs_qemu = has_devices || self.has_option(&["--firmware", "--media", "--parallel"]);
        (understands_options || self.emulator_options.is_empty())
            && !(needs_qemu && chosen.is_bochs())
    }

    fn has_option(&self, names: &[&str]) -> bool {
        self.options.iter().any(|option| names.iter().any(|name| option.starts_with(name)))
    }

    pub fn start(self) -> Run {
        let machine = self.machine();
        println!("booting on {machine}");
        let mut arguments = vec![OsString::from("run"), self.scenario.clone().into()];
        arguments.extend(self.options.iter().map(OsString::from));
        arguments.push(format!("--timeout={}", self.timeout).into());
        arguments.extend(["--logs".into(), self.path("logs").into()]);
        if let Some(overlay) = &self.overlay {
            let root = self.path("overlay");
            fs::rename(overlay.root(), &root).unwrap();
            arguments.extend(["--overlay".into(), root.into()]);
        }
        if !machine.is_bochs() {
            // GRUB costs a second or two, so only a test that is about the way of booting pays for it.
            let has_way = self.has_option(&["--media", "--firmware", "--multiboot"]);
            arguments.extend((!has_way).then(|| "--media=direct".into()));
            arguments.extend(self.parallel.then(|| "--parallel".into()));
        }
        Run::spawn(machine.tool(arguments).args(&self.emulator_options), self.directory)
    }

    /// Runs to the end, which must have status 0.
    #[track_caller]
    pub fn succeeds(self) -> Run {
        let mut run = self.start();
        run.succeeds();
        run
    }
}
