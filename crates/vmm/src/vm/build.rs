//! Puts a VM together from its entry in the scenario. It has no memory yet.

use alloc::{sync::Arc, vec::Vec};
use core::fmt::Arguments;
use core::sync::atomic::{AtomicI64, AtomicU64};

use bulkhead_abi::GuestFlags;
use bulkhead_devices::{
    self as devices, Bus, BusError, Device, InterruptControllers, Uart,
    chardev::{self, CharDevice, Mapped},
};
use bulkhead_scenario::{self as scenario, DeviceKind, FarEnd, Flag, VmKind};

use super::Vm;
use crate::{
    Vmm,
    arch::{Capabilities, OutOfFrames},
    cpu::Duty,
    host::NEVER,
    memory::GuestMemory,
    vcpu::Mailbox,
};

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error(transparent)]
    Bus(#[from] BusError),
    #[error(transparent)]
    OutOfFrames(#[from] OutOfFrames),
    #[error("the board has no RAM left for the secure world of {0}")]
    NoSecureMemory(&'static str),
}

fn flag_bit(flag: Flag) -> GuestFlags {
    match flag {
        Flag::RealTime => GuestFlags::REAL_TIME,
        Flag::LapicPassthrough => GuestFlags::LAPIC_PASSTHROUGH,
        Flag::IoCompletionPolling => GuestFlags::IO_COMPLETION_POLLING,
        Flag::HideMtrr => GuestFlags::HIDE_MTRR,
        Flag::SecureWorld => GuestFlags::SECURE_WORLD,
    }
}

impl Vm {
    /// The flags that the scenario gives a VM.
    pub fn flags_of(config: &scenario::Vm) -> GuestFlags {
        config.flags.iter().copied().map(flag_bit).collect()
    }

    /// Builds VM `id` of the scenario with a vCPU for each of `cpus`, and further `flags`.
    pub fn build(
        vmm: &'static Vmm,
        id: usize,
        cpus: &[usize],
        flags: GuestFlags,
    ) -> Result<Arc<Self>, BuildError> {
        let (host, config) = (vmm.host, &vmm.scenario.vms[id]);
        let mut flags = flags | Self::flags_of(config);
        let warn = |message: Arguments| vmm.report(id, log::Level::Warn, message);
        let wants_real_apic = flags.contains(GuestFlags::LAPIC_PASSTHROUGH);
        if let Some(obstacle) = apic_obstacle(vmm).filter(|_| wants_real_apic) {
            warn(format_args!("lapic-passthrough is off, and the APIC stays emulated: {obstacle}"));
            flags.remove(GuestFlags::LAPIC_PASSTHROUGH);
        }
        if flags.contains(GuestFlags::SECURE_WORLD) {
            vmm.provide_vault(id)?;
            if !vmm.seed.is_present() {
                warn(format_args!("there is no platform seed, so its secure world gets no keys"));
            }
        }
        // A real APIC cannot change its ID, and Linux's driver names CPUs by their real ones.
        let real_ids = config.kind != VmKind::PreLaunched || wants_real_apic;
        let mailbox = |(index, &cpu): (usize, &usize)| {
            let apic_id = if real_ids { host.apic_ids()[cpu] } else { index as u32 };
            Arc::new(Mailbox::new(index, cpu, apic_id, &vmm.cpus[cpu].doorbell))
        };

        let io = vmm.passthrough.attachment(id);
        let controllers = InterruptControllers::default();
        let (uarts, console_uart) = uarts(vmm, id, flags);
        let mut bus = Bus::default();
        let standard: [Arc<dyn Device>; 2] = [controllers.ioapic.clone(), controllers.pic.clone()];
        let listed = config.devices.iter().filter_map(listed_device);
        let devices = standard.into_iter().chain(chipset(vmm, config)).chain(uarts).chain(listed);
        devices.chain(io.static_devices()).try_for_each(|device| bus.add(device))?;

        // A CPU whose guest has the real APIC has no timer left for devices.
        let tender =
            if flags.contains(GuestFlags::LAPIC_PASSTHROUGH) { vmm.housekeeper } else { cpus[0] };
        Ok(Arc::new(Self {
            vmm,
            host,
            id,
            config,
            flags,
            memory: Arc::new(GuestMemory::new(vmm.backend.nested_table()?)),
            vcpus: cpus.iter().enumerate().map(mailbox).collect(),
            bus,
            controllers,
            io,
            console: vmm.console.channel(id).clone(),
            exclusion: vmm.exclusion_for(id),
            console_uart,
            tender: &vmm.cpus[tender],
            devices_due: AtomicU64::new(NEVER),
            unreported: Default::default(),
            lifecycle: Default::default(),
            chores_due: AtomicU64::new(NEVER),
            started_at: AtomicU64::new(0),
            epoch: AtomicI64::new(vmm.epoch),
            device_model: Default::default(),
        }))
    }

    /// Hands the VM's vCPUs and devices to the physical CPUs that will look after them.
    pub fn assign_cpus(self: &Arc<Self>) {
        self.tender.assign(Duty::Devices(self.clone()));
        for vcpu in &self.vcpus {
            self.vmm.cpus[vcpu.cpu].assign(Duty::Vcpu(self.clone(), vcpu.index));
        }
    }
}

/// Why this machine cannot safely give a guest a real APIC.
fn apic_obstacle(vmm: &Vmm) -> Option<&'static str> {
    if !vmm.host.can_lend_apic() {
        Some("the host has no x2APIC, so IPIs could not be kept inside the VM")
    } else if !vmm.backend.capabilities().contains(Capabilities::APIC_PASSTHROUGH) {
        Some("this CPU's virtualization could not stop the VM afterwards")
    } else {
        None
    }
}

/// The devices of a PC that the device model provides to a post-launched VM.
fn chipset(vmm: &Vmm, config: &scenario::Vm) -> Vec<Arc<dyn Device>> {
    if !config.starts_at_boot() {
        return Vec::new();
    }
    alloc::vec![
        Arc::new(devices::Pit::default()),
        Arc::new(devices::Rtc::new(vmm.epoch, 0)),
        Arc::new(devices::AcpiPm::default()),
        Arc::new(devices::ResetPorts::default()),
    ]
}

/// The VM's COM ports, and the one among them that is its console.
fn uarts(vmm: &Vmm, id: usize, flags: GuestFlags) -> (Vec<Arc<dyn Device>>, Option<Arc<Uart>>) {
    let mut settings = vmm.scenario.vms[id].uarts();
    let (port, irq) = scenario::COM_PORTS[0];
    let is_free = settings.iter().all(|uart| uart.port != port && uart.far_end != FarEnd::Console);
    if flags.contains(GuestFlags::HYPERVISOR_CONSOLE) && is_free {
        settings.push(scenario::Uart { port, irq, far_end: FarEnd::Console });
    }
    let mut console = None;
    let build = |settings: scenario::Uart| -> Option<Arc<dyn Device>> {
        let far_end: Arc<dyn CharDevice> = match settings.far_end {
            FarEnd::Console => vmm.console.channel(id).clone(),
            FarEnd::Null => chardev::by_name("null")?,
            FarEnd::Zero => chardev::by_name("zero")?,
        };
        let uart = Arc::new(Uart::new(settings.port, settings.irq, far_end));
        if settings.far_end == FarEnd::Console {
            console = Some(uart.clone());
        }
        Some(uart)
    };
    (settings.into_iter().filter_map(build).collect(), console)
}

fn listed_device(device: &scenario::Device) -> Option<Arc<dyn Device>> {
    let window = device.window()?;
    Some(match device.kind {
        DeviceKind::Null => Arc::new(Mapped::new(window, chardev::by_name("null")?)),
        DeviceKind::Zero => Arc::new(Mapped::new(window, chardev::by_name("zero")?)),
        DeviceKind::Exit => Arc::new(devices::Exit::new(window)),
        DeviceKind::Watchdog => {
            Arc::new(devices::Watchdog::new(window, device.timeout_ms.unwrap_or(0)))
        }
        DeviceKind::IrqLines => Arc::new(devices::IrqTest::new(window)),
        DeviceKind::Uart => return None,
    })
}
