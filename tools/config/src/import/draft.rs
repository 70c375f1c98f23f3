//! A VM while it is being imported, with where it came from and what its user should know.

use bulkhead_scenario::{Vm, VmKind};

use super::xml::{Element, one_line};

const LONGEST_NAME: usize = 15;
/// What ACRN's element names stand for, where a user may miss the feature.
const FEATURES: [(&str, &str); 14] = [
    ("vbootloader", "OVMF or other guest firmware; set `kernel` to boot this VM"),
    ("gvt_args", "GVT graphics"),
    ("usb_xhci", "an emulated xHCI USB controller"),
    ("epc_section", "SGX EPC memory, which the Service VM cannot have"),
    ("poweroff_channel", "a power-off channel other than the ACPI power button"),
    ("virtio_devices/input", "virtio input"),
    ("virtio_devices/gpu", "virtio graphics"),
    ("virtio_devices/vsock", "virtio sockets"),
    ("nested_virtualization", "nested virtualization"),
    ("virtual_cat", "virtual cache allocation"),
    ("clos", "a class of service whose masks are not in force"),
    ("mmio_resources/p2sb", "the P2SB bridge"),
    ("FEATURES/HYPERV", "Hyper-V enlightenments"),
    ("FEATURES/SSRAM", "software SRAM"),
];

pub struct Draft<'a> {
    pub id: usize,
    pub acrn_name: String,
    pub vm: Vm,
    /// The VM's element in the scenario, then those in launch files.
    pub sources: Vec<&'a Element>,
    pub notes: Vec<String>,
}

impl Draft<'_> {
    pub fn new(id: usize, kind: VmKind, acrn_name: Option<&str>, earlier: &[Draft]) -> Self {
        let acrn_name = acrn_name.unwrap_or_default();
        let prefix = match kind {
            VmKind::PreLaunched => "pre",
            VmKind::Service => "service",
            VmKind::PostLaunched => "post",
        };
        let plain =
            one_line(acrn_name).replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        let is_free = |name: &String| {
            (1..=LONGEST_NAME).contains(&name.len())
                && earlier.iter().all(|other| !other.vm.name.eq_ignore_ascii_case(name))
        };
        let numbered = (id % 1000..).map(|number| format!("{prefix}_vm{number}"));
        let name = [plain].into_iter().chain(numbered).find(is_free).unwrap_or_default();
        let notes = Vec::from_iter(
            (!acrn_name.is_empty() && name != acrn_name)
                .then(|| format!("it was named \"{}\"", one_line(acrn_name))),
        );
        Self {
            id,
            acrn_name: acrn_name.into(),
            vm: Vm { name, kind, ..Vm::default() },
            sources: Vec::new(),
            notes,
        }
    }

    pub fn note(&mut self, note: impl AsRef<str>) {
        self.notes.push(one_line(note.as_ref()));
    }
}

/// A line for each of these values that the import did not use.
pub fn not_imported<'a>(
    unused: impl IntoIterator<Item = (String, &'a str)>,
) -> impl Iterator<Item = String> {
    unused.into_iter().map(|(path, value)| {
        let feature = FEATURES
            .iter()
            .find(|(start, _)| path.starts_with(start))
            .map(|(_, feature)| format!(" ({feature})"));
        format!("not imported: {path} = {}{}", one_line(value), feature.unwrap_or_default())
    })
}
