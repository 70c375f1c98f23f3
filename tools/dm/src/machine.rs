//! A VM's life: created, booted, served, rebooted any number of times, and destroyed.

use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::{Context, Result, ensure};
use bulkhead_abi::{GuestFlags, VmCreation};
use bulkhead_loader::{Cpu, MemoryMap, Platform};

use crate::board::{Order, ShutdownReason, VmBoard};
use crate::boot::Files;
use crate::devices::{Builder, Devices};
use crate::requests::RequestPage;
use crate::service_vm::{Released, ServiceVm};
use crate::settings::Settings;
use crate::sys::Ram;
use crate::sys::driver::{Call, Driver};

/// Linux pins at most 256 ranges for a VM, and lists the pages of each in one allocation.
const MOST_RANGES: u64 = 250;
const SMALLEST_RANGE: u64 = 64 << 20;

pub struct Machine {
    settings: Settings,
    board: Arc<VmBoard>,
    page: Arc<RequestPage>,
    ram: Arc<Ram>,
    files: Files,
    platform: Platform,
    devices: Arc<Devices>,
    released: Mutex<Vec<Released>>,
}

impl Machine {
    /// Makes a VM that is ready to run, or gives back all that it took.
    pub fn create(
        settings: Settings,
        driver: Arc<dyn Driver>,
        service_vm: &ServiceVm,
    ) -> Result<Self> {
        let files = Files::read(&settings)?;
        let ram = Ram::new(settings.memory);
        if !ram.as_ref().is_ok_and(Ram::is_from_pool) {
            service_vm.check_free_memory(settings.memory)?;
        }
        let ram = Arc::new(ram.context("cannot allocate its memory")?);
        let page = Arc::new(RequestPage::new()?);
        let mut creation = VmCreation {
            identity: settings.identity()?,
            flags: settings.flags.bits(),
            cpu_affinity: settings.cpus.bitmap(&service_vm.apic_ids()?)?,
            ..VmCreation::default()
        };
        driver.call(Call::Create(&mut creation, &page)).context(
            "the scenario needs a post-launched VM of this name that is not running, and that has these CPUs and flags",
        )?;

        let board = Arc::new(VmBoard::new(&settings.name, driver.clone()));
        let mut released = Vec::new();
        let mut equip = || {
            let (devices, mut platform) =
                Builder::new(&settings, &board, &ram, service_vm, &mut released)?.finish();
            platform.cpus = describe_cpus(&creation, service_vm)?;
            let entry = files.load(&settings, &platform, &ram)?;
            lend_memory(&*driver, &ram, settings.memory)?;
            driver.call(Call::CreateClient)?;
            driver.call(Call::SetRegisters(entry))?;
            anyhow::Ok((Arc::new(devices), platform))
        };
        let (devices, platform) =
            equip().inspect_err(|_| board.warn_of(driver.call(Call::Destroy)))?;
        Ok(Self { settings, board, page, ram, files, platform, devices, released: released.into() })
    }

    /// Runs the VM to its end, and destroys it.
    pub fn run(&self) -> Result<ShutdownReason> {
        let (board, devices) = (self.board.clone(), Arc::downgrade(&self.devices));
        thread::spawn(move || {
            loop {
                board.sleep();
                let Some(devices) = devices.upgrade() else { break };
                devices.tick();
            }
        });
        let ending = self.live();
        self.devices.shut_down();
        let destroyed = self.board.driver.call(Call::Destroy);
        self.released.lock().unwrap().clear();
        ending.and_then(|ending| destroyed.map(|()| ending))
    }

    pub fn press_power_button(&self) {
        self.devices.press_power_button();
    }

    /// The hypervisor would refuse that for a real-time VM, and the refusal would end the VM.
    pub fn press_reset_button(&self) {
        if self.settings.flags.contains(GuestFlags::REAL_TIME) {
            self.board.say("a real-time VM cannot be reset from outside");
        } else {
            self.order(Order::Reboot);
        }
    }

    /// Stops the VM without asking the guest.
    pub fn order(&self, order: Order) {
        self.board.give_order(order);
        self.board.driver.cancel_wait();
    }

    fn live(&self) -> Result<ShutdownReason> {
        let driver = &self.board.driver;
        loop {
            driver.call(Call::Start)?;
            let order = self.serve()?;
            driver.call(Call::Pause)?;
            driver.call(Call::ClearRequests)?;
            if let Order::End(ending) = order {
                return Ok(ending);
            }
            self.devices.reset();
            // This fails for a VM that did not pause, which must keep its memory as it is.
            driver.call(Call::Reset)?;
            self.ram.scrub();
            let entry = self.files.load(&self.settings, &self.platform, &self.ram)?;
            driver.call(Call::SetRegisters(entry))?;
        }
    }

    fn serve(&self) -> Result<Order> {
        let driver = &self.board.driver;
        loop {
            driver.call(Call::Wait)?;
            for vcpu in 0..self.platform.cpus.len() {
                let served = self.page.serve(vcpu, |access| self.devices.access(access))?;
                // The write that asks for a reset never completes, or the guest would go on to
                // try harsher ways.
                if let Some(order) = self.board.take_order() {
                    return Ok(order);
                }
                if served {
                    driver.call(Call::Finish { vcpu })?;
                }
            }
        }
    }
}

/// Each vCPU has the APIC ID of its physical CPU. It gets none of the board's power states: a guest
/// can neither set a frequency nor sleep deeper than HLT, which needs no table.
fn describe_cpus(creation: &VmCreation, service_vm: &ServiceVm) -> Result<Vec<Cpu>> {
    let chosen = |&cpu: &usize| creation.cpu_affinity.checked_shr(cpu as u32).unwrap_or(0) & 1 != 0;
    let apic_ids = service_vm.apic_ids()?.into_iter().filter(|(cpu, _)| chosen(cpu));
    let describe = |(vcpu, (_, apic_id))| Cpu::new(vcpu, apic_id);
    let cpus: Vec<_> = (0..).zip(apic_ids).map(describe).collect();
    ensure!(
        cpus.len() == usize::from(creation.vcpu_count),
        "it has {} vCPUs, and the Service VM's MADT names {} of their CPUs",
        creation.vcpu_count,
        cpus.len()
    );
    Ok(cpus)
}

fn lend_memory(driver: &dyn Driver, ram: &Arc<Ram>, size: u64) -> Result<()> {
    let step = size.div_ceil(MOST_RANGES).next_multiple_of(Ram::LARGE_PAGE).max(SMALLEST_RANGE);
    for range in MemoryMap::standard(size).ram() {
        for start in range.clone().step_by(step as usize) {
            driver.call(Call::MapRam(ram, start..range.end.min(start + step)))?;
        }
    }
    Ok(())
}
