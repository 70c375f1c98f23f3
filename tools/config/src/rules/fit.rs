//! Asks the hypervisor's own loader whether a kernel can boot in its VM.

use std::path::Path;

use bulkhead_loader::{Error, Image, MemoryMap, Module, Platform, Raw, plan};
use bulkhead_scenario::{Report, Size, Vm};

use crate::text;

/// Multiboot loaders put modules below 4 GiB, among much else.
const LARGEST_IMAGE: Size = Size::mib(2048);
/// Stands for a Service VM's "all that is left".
const PLENTY: Size = Size::mib(8192);

/// `lengths` are those of the VM's other images, in order; 0 where they are not known.
pub fn check_file(at: &str, vm: &Vm, kernel: &Path, lengths: &[u64], report: &mut Report) {
    let longest = lengths.iter().copied().max().unwrap_or(0);
    let kernel =
        text::read_bytes(kernel, LARGEST_IMAGE).ok().filter(|_| longest <= LARGEST_IMAGE.0);
    let Some(kernel) = kernel else {
        let cause = format!("the images of {:?} cannot be boot modules", vm.name);
        return report
            .error(format!("{at}.kernel"), cause)
            .help(format!("each must be readable, and at most {LARGEST_IMAGE}"));
    };
    // Only their lengths matter, and zeros that nobody touches take no memory.
    let zeros = vec![0; longest as usize];
    let blanks = lengths.iter().map(|&length| &zeros[..length as usize]);
    check(at, vm, &kernel, blanks, report);
}

/// `others` are the VM's initrd, if it has one, and then its modules.
pub fn check<'a>(
    at: &str,
    vm: &'a Vm,
    kernel: &'a [u8],
    mut others: impl Iterator<Item = &'a [u8]>,
    report: &mut Report,
) {
    let image = Image {
        kernel,
        raw: Raw::new(vm.load_address, vm.entry_address),
        cmdline: &vm.cmdline,
        initrd: vm.initrd.as_ref().and_then(|_| others.next()),
        modules: others
            .zip(&vm.modules)
            .map(|(bytes, module)| Module { bytes, cmdline: &module.cmdline })
            .collect(),
    };
    let boot =
        |size: Size| plan(&image, &MemoryMap::standard(size.0), &Platform::default()).map(|_| ());
    let memory = vm.memory.unwrap_or(PLENTY).min(PLENTY);
    let Err(error) = boot(memory) else { return };
    let enough = (0..=13)
        .map(|power| Size::mib(1 << power))
        .find(|&size| size > memory && boot(size).is_ok());
    let (key, help) = match (&error, enough) {
        // The validator has reported that one.
        (Error::NulInCommandLine(_), _) if vm.cmdline.contains('\0') => return,
        (_, Some(size)) => ("memory", format!("it fits with memory = \"{size}\"")),
        (Error::CommandLineTooLong { .. }, _) => ("cmdline", "shorten it".into()),
        (Error::ModulesNotTaken(_), _) => ("module", "remove the modules".into()),
        (Error::UnknownFormat { .. }, _) => {
            ("kernel", "name an uncompressed kernel, or set `load_address`".into())
        }
        _ => ("kernel", "check that the file is whole, and built for an x86 PC".into()),
    };
    report.error(format!("{at}.{key}"), format!("{:?} cannot boot: {error}", vm.name)).help(help);
}
