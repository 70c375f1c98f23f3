//! What the boot of Debian's kernel costs, with the hypervisor and without.

use bulkhead_boot_tests::Overlay;
use bulkhead_boot_tests::bochs::{Bochs, INSTRUCTIONS_PER_SECOND};

use crate::after;

/// Nothing is printed before `/init`, and the features that only one machine has are turned off.
const COMMAND_LINE: &str = "console=ttyS0 loglevel=1 mitigations=off clearcpuid=\
    vmx,monitor,est,tm2,pdcm,dtes64,ds_cpl,smx,xtpr,dts,acpi,tm,pbe,erms,rep_good,tsc_deadline_timer";
const REPORT: &str = "dmesg | grep 'Run /init'
echo uptime: $(cat /proc/uptime)
grep -m1 ^flags /proc/cpuinfo
echo report ends";

/// One boot of Debian's kernel.
pub struct BootCost {
    /// From when the kernel's clock starts to `/init`, less idle time.
    pub instructions: u64,
    pub features: Vec<String>,
}

impl BootCost {
    pub fn bare() -> Self {
        let overlay = Overlay::running(REPORT);
        let (kernel, initrd) = (overlay.builtin("debian"), overlay.builtin("busybox"));
        Self::of(Bochs::with_linux(&kernel, &initrd, &format!("{COMMAND_LINE} mem=256M")))
    }

    pub fn under_bulkhead() -> Self {
        let scenario = format!(
            r#"version = 1
            hypervisor.mitigations = "off"
            [[vm]]
            name = "linux"
            cpus = [0]
            memory = "256M"
            kernel = "builtin:debian"
            initrd = "builtin:busybox"
            cmdline = "{COMMAND_LINE}""#
        );
        let overlay = Overlay::running(REPORT);
        Self::of(Bochs::with_bulkhead(&scenario, &["--overlay".as_ref(), &overlay.root()]))
    }

    fn of(machine: Bochs) -> Self {
        let log = machine.run_until("report ends").serial;
        let seconds = |text: Option<&str>| {
            text.and_then(|text| text.trim().parse::<f64>().ok()).expect("seconds")
        };
        let stamp = log.split_once("] Run /init").and_then(|(before, _)| before.rsplit('[').next());
        let idle = after(&log, "uptime:").split(' ').nth(1);
        Self {
            instructions: ((seconds(stamp) - seconds(idle)) * INSTRUCTIONS_PER_SECOND as f64)
                as u64,
            features: after(&log, "flags\t\t:").split(' ').map(str::to_owned).collect(),
        }
    }

    /// The features that Linux saw in this boot and not in the other.
    pub fn features_beyond(&self, other: &Self) -> String {
        let own = self.features.iter().filter(|feature| !other.features.contains(feature));
        own.cloned().collect::<Vec<_>>().join(" ")
    }
}
