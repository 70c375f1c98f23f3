//! The way of physical interrupts into one VM.
//!
//! Each source is aimed at the physical CPU of the vCPU that is to take it, so no other VM's CPU
//! ever sees it. If that vCPU has the real APIC, it is aimed at the guest's own vector. A source
//! that uses up its budget is masked until its period ends.
//!
//! The VM's IOAPIC calls in here, so nothing is delivered while the routes are locked.

use alloc::{collections::BTreeMap, vec::Vec};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_devices::Msi;
use spin::Mutex;

use super::guest::{Destination, Guest};
use super::inventory::Inventory;
use super::source::Source;
use super::{Aim, Origin};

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
    pub aim: Option<Aim>,
    pub count: u64,
    /// The vector that it holds on the CPU of `aim`.
    host_vector: u8,
    remapping_entry: Option<u16>,
    /// Whether `aim` is where the guest wants the interrupt now.
    aimed: bool,
    /// A level-triggered interrupt awaits the guest's EOI.
    in_service: bool,
    throttled: bool,
    /// An interrupt arrived while there was no target.
    missed: bool,
    period_end: u64,
    in_period: u32,
}

impl Route {
    fn is_masked(&self) -> bool {
        let direct = self.aim.is_some_and(|aim| aim.direct);
        !self.aimed || !direct && (self.in_service || self.throttled)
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
        self.inventory.contacts[self.vm].with(|guest| {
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
            if let (Ok(iommu), Some(entry)) = (&self.inventory.iommu, route.remapping_entry) {
                iommu.free_entry(entry);
            }
            self.free_vector(&route);
            if let (true, Some(Target::Pin(pin))) = (route.in_service, route.target) {
                raised_pins.push(pin);
            }
        }
        // No EOI would lower them now.
        raised_pins.into_iter().for_each(|pin| self.lower(pin));
    }

    fn free_vector(&self, route: &Route) {
        route.aim.inspect(|aim| self.inventory.vectors.free(aim.cpu, route.host_vector));
    }

    fn lower(&self, pin: u8) {
        self.inventory.contacts[self.vm].with(|guest| guest.set_irq(pin, false));
    }

    /// Makes the hardware agree with a route. Gives an interrupt to deliver if one may have been
    /// on its way to a vector that is now gone: a spare one harms no driver, but a lost one does.
    fn apply(
        &self,
        source: Source,
        route: &mut Route,
        guest: &dyn Guest,
    ) -> Option<(Source, Target)> {
        let (before, was_masked) = (route.aim, route.is_masked());
        route.aimed = wanted(route, guest).is_some_and(|(to, vector)| {
            let fits = |aim: Aim| {
                (aim.cpu, aim.direct) == (to.cpu, to.direct) && (!to.direct || aim.vector == vector)
            };
            route.aim.is_some_and(fits) || self.aim(source, route, to, vector)
        });
        if route.aim != before || route.is_masked() != was_masked {
            source.mask(self.inventory.hardware, route.is_masked());
        }
        let moved = route.aim != before && before.is_some_and(|aim| !aim.direct);
        let target = route.target?;
        let is_due = core::mem::take(&mut route.missed) || moved && !source.is_level_triggered();
        is_due.then_some((source, target))
    }

    /// Aims a source anew, and leaves it masked.
    fn aim(&self, source: Source, route: &mut Route, to: Destination, guest_vector: u8) -> bool {
        let Destination { cpu, direct } = to;
        let Some(host_vector) = self.inventory.vectors.allocate(cpu, self.vm, source) else {
            self.complain(source, "gets no vector on that CPU, and stays masked");
            return false;
        };
        let aim = Aim { cpu, vector: if direct { guest_vector } else { host_vector }, direct };
        let Some(message) = self.message(source, route, aim) else {
            self.inventory.vectors.free(cpu, host_vector);
            self.complain(source, "cannot reach that CPU, and stays masked");
            return false;
        };
        source.mask(self.inventory.hardware, true);
        source.program(self.inventory.hardware, aim, message);
        self.free_vector(route);
        (route.aim, route.host_vector) = (Some(aim), host_vector);
        true
    }

    /// What a source must send to reach `aim`.
    fn message(&self, source: Source, route: &mut Route, aim: Aim) -> Option<Msi> {
        let apic_id = *self.inventory.host.apic_ids().get(aim.cpu)?;
        let iommu = self.inventory.iommu.as_ref().ok().copied();
        let (iommu, origin) = match source {
            Source::Line(line) => (iommu, Origin::Line(line)),
            Source::Msi { function, .. } | Source::Msix { function, .. } => {
                let function = self.inventory.function(function).ok()?;
                let iommu = self.inventory.iommu_over(function);
                (iommu, Origin::Requester(function.requester()))
            }
        };
        if let Some(iommu) = iommu.filter(|iommu| iommu.remaps_interrupts()) {
            route.remapping_entry = route.remapping_entry.or_else(|| iommu.allocate_entry());
            return iommu.remap(route.remapping_entry?, origin, apic_id, aim.vector);
        }
        const EVERY_APIC: u32 = 0xff;
        (apic_id < EVERY_APIC).then(|| Msi {
            address: Msi::ADDRESS_BASE | u64::from(apic_id) << Msi::DESTINATION_SHIFT,
            data: aim.vector.into(),
        })
    }

    fn complain(&self, source: Source, what: &str) {
        let name = self.inventory.name(self.vm);
        self.inventory.complain(Some(self.vm), format_args!("{name}: {source} {what}"));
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
                    self.complain(source, "is throttled for an interrupt storm");
                }
            }
            // What was on its way when the guest masked the source waits for the unmask.
            route.missed = route.target.is_none();
            Some((source, route.target?))
        });
    }

    /// The guest is ending the level-triggered interrupt of a pin.
    pub fn pin_ended(&self, pin: u8) {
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
                let maybe_lost = route.target.filter(|_| !source.remembers());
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

    pub fn list(&self) -> BTreeMap<Source, Route> {
        self.state.lock().routes.clone()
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
        let cpu = route.aim.map_or(first.cpu, |aim| aim.cpu);
        return (!first.direct).then_some((Destination { cpu, ..first }, 0));
    };
    // No NMI, SMI or INIT of the guest's making may reach a real CPU.
    let is_plain =
        message.delivery_mode() <= LOWEST_PRIORITY && message.vector() >= FIRST_AFTER_EXCEPTIONS;
    (is_plain || !destination.direct).then_some((destination, message.vector()))
}
