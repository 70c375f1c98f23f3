//! The way of physical interrupts into one VM.
//!
//! Each source targets the physical CPU of the vCPU that is to take it, so no other VM's CPU
//! ever sees it. If that vCPU has the real APIC, it targets the guest's own vector. A source
//! that uses up its budget is masked until its period ends.
//!
//! The VM's IOAPIC calls in here, so nothing is delivered while the routes are locked.

use alloc::{collections::BTreeMap, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_hal::{IrqTarget, Irte, Origin};
use bulkhead_types::{Msi, VmSet};
use spin::Mutex;

use crate::guest::{Destination, Guest};
use crate::inventory::Inventory;
use crate::source::Source;

/// What a source's interrupt becomes in the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Message(Msi),
    Pin(u8),
}

/// How many interrupts each source may raise in a period.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Budget {
    interrupts: u32,
    milliseconds: u32,
}

impl Budget {
    const USUAL: Self = Self { interrupts: 100, milliseconds: 1 };
}

#[derive(Clone, Default)]
pub struct Route {
    /// `None` while the guest has the source masked.
    pub target: Option<Target>,
    /// Where the hardware sends it.
    pub physical: Option<IrqTarget>,
    pub count: u64,
    /// The vector that it holds on the CPU of `physical`.
    host_vector: u8,
    irte: Option<Irte>,
    /// Whether `physical` is where the guest wants the interrupt now.
    is_current: bool,
    /// A level-triggered interrupt awaits the guest's EOI.
    in_service: bool,
    throttled: bool,
    /// An interrupt arrived while there was no target.
    missed: bool,
    period_end: u64,
    in_period: u32,
}

impl Route {
    pub fn is_direct(&self) -> bool {
        self.physical.is_some_and(|physical| physical.direct)
    }

    fn is_masked(&self) -> bool {
        let is_held_back = !self.is_direct() && (self.in_service || self.throttled);
        !self.is_current || is_held_back
    }
}

struct State {
    routes: BTreeMap<Source, Route>,
    budget: Budget,
}

pub struct Routes {
    pub vm: usize,
    inventory: &'static Inventory,
    state: Mutex<State>,
    any_throttled: AtomicBool,
}

impl Routes {
    pub fn new(vm: usize, inventory: &'static Inventory) -> Self {
        let state = Mutex::new(State { routes: BTreeMap::new(), budget: Budget::USUAL });
        Self { vm, inventory, state, any_throttled: AtomicBool::new(false) }
    }

    /// Changes the routes, and then delivers the interrupts that the change gives back.
    fn change<T: IntoIterator<Item = (Source, Target)>>(
        &self,
        change: impl FnOnce(&mut State, &dyn Guest) -> T,
    ) {
        self.inventory.handles[self.vm].with(|guest| {
            let due = change(&mut self.state.lock(), guest);
            for (source, target) in due {
                match target {
                    Target::Message(message) => guest.send_msi(message),
                    Target::Pin(pin) => {
                        guest.set_irq(pin, true);
                        if !source.is_level_triggered() {
                            guest.set_irq(pin, false);
                        }
                    }
                }
            }
        });
    }

    /// Connects a source to a target, or masks it.
    pub fn set(&self, source: Source, target: Option<Target>) {
        self.change(|state, guest| {
            let before = state.routes.get(&source).and_then(|route| route.target);
            if before == target {
                return None;
            }
            let route = state.routes.entry(source).or_default();
            route.target = target;
            self.apply(source, route, guest)
        });
    }

    /// Follows a change in the guest's APICs or IOAPIC.
    pub fn retarget(&self) {
        self.change(|state, guest| {
            let routes = state.routes.iter_mut();
            Vec::from_iter(routes.filter_map(|(&source, route)| self.apply(source, route, guest)))
        });
    }

    /// Masks some sources, and frees what they had.
    pub fn forget(&self, which: impl Fn(Source) -> bool) {
        let mut raised_pins = Vec::new();
        for (source, route) in self.state.lock().routes.extract_if(.., |&source, _| which(source)) {
            source.turn_off(self.inventory.hardware);
            if let (Ok(iommu), Some(irte)) = (&self.inventory.iommu, route.irte) {
                iommu.free_irte(irte);
            }
            self.free_vector(&route);
            if route.in_service
                && let Some(Target::Pin(pin)) = route.target
            {
                raised_pins.push(pin);
            }
        }
        // No EOI would lower them now.
        raised_pins.into_iter().for_each(|pin| self.lower(pin));
    }

    fn free_vector(&self, route: &Route) {
        if let Some(physical) = route.physical {
            self.inventory.vectors.free(physical.cpu, route.host_vector);
        }
    }

    fn lower(&self, pin: u8) {
        self.inventory.handles[self.vm].with(|guest| guest.set_irq(pin, false));
    }

    /// Makes the hardware agree with a route. Gives an interrupt to deliver if one may have been
    /// on its way to a vector that is now gone: a spurious one harms no driver, but a lost one does.
    fn apply(
        &self,
        source: Source,
        route: &mut Route,
        guest: &dyn Guest,
    ) -> Option<(Source, Target)> {
        let (before, was_masked) = (route.physical, route.is_masked());
        route.is_current = wanted(route, guest).is_some_and(|(to, vector)| {
            let fits = |at: IrqTarget| {
                (at.cpu, at.direct) == (to.cpu, to.direct) && (!to.direct || at.vector == vector)
            };
            route.physical.is_some_and(fits) || self.program(source, route, to, vector)
        });
        if route.physical != before || route.is_masked() != was_masked {
            source.mask(self.inventory.hardware, route.is_masked());
        }
        let moved = route.physical != before && before.is_some_and(|before| !before.direct);
        let target = route.target?;
        let missed = core::mem::take(&mut route.missed);
        let is_due = missed || (moved && !source.is_level_triggered());
        is_due.then_some((source, target))
    }

    /// Points a source at a vCPU, and leaves it masked.
    fn program(
        &self,
        source: Source,
        route: &mut Route,
        to: Destination,
        guest_vector: u8,
    ) -> bool {
        let Destination { cpu, direct } = to;
        let Some(host_vector) = self.inventory.vectors.allocate(cpu, self.vm, source) else {
            self.warn(source, "gets no vector on that CPU, and stays masked");
            return false;
        };
        let physical =
            IrqTarget { cpu, vector: if direct { guest_vector } else { host_vector }, direct };
        let Some(message) = self.message(source, route, physical) else {
            self.inventory.vectors.free(cpu, host_vector);
            self.warn(source, "cannot reach that CPU, and stays masked");
            return false;
        };
        source.mask(self.inventory.hardware, true);
        source.program(self.inventory.hardware, physical, message);
        self.free_vector(route);
        (route.physical, route.host_vector) = (Some(physical), host_vector);
        true
    }

    /// What a source must send to reach `target`.
    fn message(&self, source: Source, route: &mut Route, target: IrqTarget) -> Option<Msi> {
        let apic_id = *self.inventory.host.apic_ids().get(target.cpu)?;
        let iommu = self.inventory.iommu.as_ref().ok().copied();
        let (iommu, origin) = match source {
            Source::Line(line) => {
                (iommu, Origin::Line { gsi: line.gsi, level_triggered: line.level_triggered })
            }
            Source::Msi { function, .. } | Source::Msix { function, .. } => {
                (self.inventory.iommu_over(function), Origin::Requester(function.requester().0))
            }
        };
        if let Some(iommu) = iommu.filter(|iommu| iommu.remaps_interrupts()) {
            route.irte = route.irte.or_else(|| iommu.alloc_irte());
            return iommu.set_irte(route.irte?, origin, apic_id, target.vector);
        }
        const EVERY_APIC: u32 = 0xff;
        (apic_id < EVERY_APIC).then(|| Msi {
            address: Msi::ADDRESS_BASE | u64::from(apic_id) << Msi::DESTINATION_SHIFT,
            data: target.vector.into(),
        })
    }

    fn warn(&self, source: Source, what: &str) {
        let message = format_args!("{}: {source} {what}", self.inventory.vm(self.vm));
        self.inventory.log.warn_ratelimited(Some(self.vm), VmSet::only(self.vm), message);
    }

    /// The host has taken an interrupt of `source`.
    pub fn arrived(&self, source: Source) {
        self.change(|state, guest| {
            let (budget, now) = (state.budget, guest.now());
            let route = state.routes.get_mut(&source)?;
            if now >= route.period_end {
                let period = guest.ticks_per_second() / 1000 * u64::from(budget.milliseconds);
                (route.period_end, route.in_period) = (now.saturating_add(period), 0);
            }
            route.count += 1;
            route.in_period += 1;
            route.in_service = source.is_level_triggered();
            if route.in_period >= budget.interrupts {
                route.throttled = true;
                source.mask(self.inventory.hardware, true);
                self.any_throttled.store(true, SeqCst);
                guest.wake_at(route.period_end);
                if budget == Budget::USUAL {
                    self.warn(source, "is throttled for an interrupt storm");
                }
            }
            // What was on its way when the guest masked the source waits for the unmask.
            route.missed = route.target.is_none();
            Some((source, route.target?))
        });
    }

    /// The guest is ending the level-triggered interrupt of a pin.
    pub fn eoi(&self, pin: u8) {
        let served = |state: &State| {
            let mut routes = state.routes.iter();
            let found = routes.find(|(_, r)| r.in_service && r.target == Some(Target::Pin(pin)));
            found.map(|(&source, _)| source)
        };
        let Some(source) = served(&self.state.lock()) else {
            return;
        };
        // If the device still asserts the line, the host takes it again.
        self.lower(pin);
        if let Some(route) = self.state.lock().routes.get_mut(&source) {
            route.in_service = false;
            source.mask(self.inventory.hardware, route.is_masked());
        }
    }

    /// Unmasks the throttled sources whose period has ended.
    pub fn tick(&self) {
        if !self.any_throttled.swap(false, SeqCst) {
            return;
        }
        self.change(|state, guest| {
            let mut due = Vec::new();
            for (&source, route) in state.routes.iter_mut().filter(|entry| entry.1.throttled) {
                if guest.now() < route.period_end {
                    self.any_throttled.store(true, SeqCst);
                    guest.wake_at(route.period_end);
                    continue;
                }
                route.throttled = false;
                source.mask(self.inventory.hardware, route.is_masked());
                let maybe_lost = route.target.filter(|_| !source.latches_while_masked());
                due.extend(maybe_lost.map(|target| (source, target)));
            }
            due
        });
    }

    /// Lets each source interrupt once in so many milliseconds, or for 0, as often as usual.
    pub fn delay(&self, milliseconds: u32) {
        self.state.lock().budget = match milliseconds {
            0 => Budget::USUAL,
            _ => Budget { interrupts: 1, milliseconds },
        };
    }

    pub fn list(&self) -> Vec<(Source, Route)> {
        self.state.lock().routes.iter().map(|(&source, route)| (source, route.clone())).collect()
    }
}

/// The vCPU and vector that the guest wants a route's interrupt at.
fn wanted(route: &Route, guest: &dyn Guest) -> Option<(Destination, u8)> {
    const LOWEST_PRIORITY: u8 = 1;
    const FIRST_AFTER_EXCEPTIONS: u8 = 32;
    let message = match route.target? {
        Target::Message(message) => Some(message),
        Target::Pin(pin) => guest.ioapic_message(pin),
    };
    let Some((message, destination)) = message.and_then(|m| Some((m, guest.destination(m)?)))
    else {
        // The guest may be using its PICs, or may set its emulated APICs up later. Any of its CPUs
        // can pass the interrupt on.
        let first = guest.first_vcpu();
        let cpu = route.physical.map_or(first.cpu, |physical| physical.cpu);
        return (!first.direct).then_some((Destination { cpu, ..first }, 0));
    };
    // No NMI, SMI or INIT of the guest's making may reach a real CPU.
    let is_plain =
        message.delivery_mode() <= LOWEST_PRIORITY && message.vector() >= FIRST_AFTER_EXCEPTIONS;
    (is_plain || !destination.direct).then_some((destination, message.vector()))
}
