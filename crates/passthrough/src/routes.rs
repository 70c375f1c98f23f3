//! The way of physical interrupts into one VM.
//!
//! Each source targets the physical CPU of the vCPU that is to take it, so no other VM's CPU
//! ever sees it. If that vCPU has the real APIC, it targets the guest's own vector. A source
//! that uses up its budget is masked until its period ends.
//!
//! The VM's IOAPIC calls in here, so nothing is delivered while the routes are locked. An interrupt
//! takes no lock that another VM can take, and allocates nothing: others see only a [`Listing`].

use alloc::collections::{BTreeMap, VecDeque};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bulkhead_hal::{DEVICE_VECTORS, IrqTarget, Irte, Origin};
use bulkhead_types::task::yield_now;
use bulkhead_types::{Msi, VmSet};
use spin::Mutex;

use crate::guest::{Destination, Guest};
use crate::inventory::Inventory;
use crate::listing::{Listing, Status, Target, first_after};
use crate::source::Source;

/// How many interrupts each source may raise in a period.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Budget {
    interrupts: u32,
    milliseconds: u32,
}

impl Budget {
    const USUAL: Self = Self { interrupts: 100, milliseconds: 1 };
}

/// While its VM is outranked on its CPU, a source rests this long for each source that the VM has.
const REST_WHEN_OUTRANKED_MS: u64 = 2;

#[derive(Default)]
struct Route {
    status: Status,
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
    fn is_masked(&self) -> bool {
        let is_held_back = !self.status.is_direct() && (self.in_service || self.throttled);
        !self.is_current || is_held_back
    }
}

struct State {
    routes: BTreeMap<Source, Route>,
    /// Those of the routes that are throttled, oldest first.
    throttled: VecDeque<Source>,
    budget: Budget,
}

pub struct Routes {
    pub vm: usize,
    inventory: &'static Inventory,
    state: Mutex<State>,
    any_throttled: AtomicBool,
    listing: Listing,
    /// A source whose storm has yet to be logged.
    storm: Mutex<Option<Source>>,
    has_storm: AtomicBool,
}

impl Routes {
    pub fn new(vm: usize, inventory: &'static Inventory) -> Self {
        let state = Mutex::new(State {
            routes: BTreeMap::new(),
            throttled: VecDeque::new(),
            budget: Budget::USUAL,
        });
        Self {
            vm,
            inventory,
            state,
            any_throttled: AtomicBool::new(false),
            listing: Listing::default(),
            storm: Mutex::default(),
            has_storm: AtomicBool::new(false),
        }
    }

    /// Changes the routes, and then delivers the interrupt that the change gives back.
    fn change(&self, change: impl FnOnce(&mut State, &dyn Guest) -> Option<(Source, Target)>) {
        self.inventory.handles[self.vm].with(|guest| {
            let due = change(&mut self.state.lock(), guest);
            match due {
                None => {}
                Some((_, Target::Message(message))) => guest.send_msi(message),
                Some((source, Target::Pin(pin))) => {
                    guest.set_irq(pin, true);
                    if !source.is_level_triggered() {
                        guest.set_irq(pin, false);
                    }
                }
            }
        });
    }

    /// Each source in turn. The routes are not locked in between.
    fn sources(&self) -> impl Iterator<Item = Source> {
        let next = |last| Some(*first_after(&self.state.lock().routes, last)?.0);
        core::iter::successors(next(None), move |&last| next(Some(last)))
    }

    /// The line that drives a pin of the VM's IOAPIC.
    fn line_of(state: &State, pin: u8) -> Option<(Source, &Route)> {
        // Lines sort before the other sources.
        let mut lines = state.routes.iter().take_while(|(source, _)| source.function().is_none());
        let found = lines.find(|(_, route)| route.status.target == Some(Target::Pin(pin)));
        found.map(|(&source, route)| (source, route))
    }

    /// Connects a source to a target, or masks it.
    pub fn set(&self, source: Source, target: Option<Target>) {
        self.change(|state, guest| {
            let before = state.routes.get(&source).and_then(|route| route.status.target);
            if before == target {
                return None;
            }
            // Room for as many as a CPU has vectors, so that an interrupt allocates nothing.
            let most = (state.routes.len() + 1).min(DEVICE_VECTORS.len());
            state.throttled.reserve(most.saturating_sub(state.throttled.len()));
            let route = state.routes.entry(source).or_default();
            route.status.target = target;
            let due = self.apply(source, route, guest);
            self.listing.insert(source, &route.status);
            due
        });
    }

    /// Follows a change in the guest's APICs.
    pub fn retarget(&self) {
        self.sources().for_each(|source| self.retarget_source(source));
    }

    /// Follows a change in an entry of the guest's IOAPIC.
    pub fn retarget_pin(&self, pin: u8) {
        let line = Self::line_of(&self.state.lock(), pin).map(|(source, _)| source);
        line.into_iter().for_each(|source| self.retarget_source(source));
    }

    fn retarget_source(&self, source: Source) {
        self.change(|state, guest| {
            let route = state.routes.get_mut(&source)?;
            let before = route.status.physical;
            let due = self.apply(source, route, guest);
            if route.status.physical != before {
                self.listing.insert(source, &route.status);
            }
            due
        });
    }

    /// Masks some sources, and frees what they had.
    pub async fn forget(&self, which: impl Fn(Source) -> bool) {
        for source in self.sources() {
            if which(source) {
                self.forget_source(source);
            }
            yield_now().await;
        }
    }

    fn forget_source(&self, source: Source) {
        let mut state = self.state.lock();
        let Some(route) = state.routes.remove(&source) else { return };
        state.throttled.retain(|&other| other != source);
        self.listing.remove(source);
        source.turn_off(self.inventory.hardware);
        if let (Ok(iommu), Some(irte)) = (&self.inventory.iommu, route.irte) {
            iommu.free_irte(irte);
        }
        self.free_vector(&route);
        drop(state);
        // No EOI would lower the pin now.
        if route.in_service
            && let Some(Target::Pin(pin)) = route.status.target
        {
            self.lower(pin);
        }
    }

    fn free_vector(&self, route: &Route) {
        if let Some(physical) = route.status.physical {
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
        let (before, was_masked) = (route.status.physical, route.is_masked());
        route.is_current = wanted(route, guest).is_some_and(|(to, vector)| {
            let fits = |at: IrqTarget| {
                (at.cpu, at.direct) == (to.cpu, to.direct) && (!to.direct || at.vector == vector)
            };
            route.status.physical.is_some_and(fits) || self.program(source, route, to, vector)
        });
        if route.status.physical != before || route.is_masked() != was_masked {
            source.mask(self.inventory.hardware, route.is_masked());
        }
        let moved = route.status.physical != before && before.is_some_and(|before| !before.direct);
        let target = route.status.target?;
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
        let Destination { cpu, direct, is_critical } = to;
        let Some(host_vector) = self.inventory.vectors.allocate(cpu, self.vm, source) else {
            self.warn(source, "gets no vector on that CPU, and stays masked");
            return false;
        };
        let physical = IrqTarget {
            cpu,
            vector: if direct { guest_vector } else { host_vector },
            direct,
            is_critical,
        };
        let Some(message) = self.message(source, route, physical) else {
            self.inventory.vectors.free(cpu, host_vector);
            self.warn(source, "cannot reach that CPU, and stays masked");
            return false;
        };
        source.mask(self.inventory.hardware, true);
        source.program(self.inventory.hardware, physical, message);
        self.free_vector(route);
        (route.status.physical, route.host_vector) = (Some(physical), host_vector);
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
        Msi::to(apic_id, target.vector)
    }

    fn warn(&self, source: Source, what: &str) {
        let message = format_args!("{}: {source} {what}", self.inventory.vm(self.vm));
        self.inventory.log.warn_ratelimited(Some(self.vm), VmSet::only(self.vm), message);
    }

    /// The host has taken an interrupt of `source`.
    pub fn arrived(&self, source: Source) {
        self.change(|state, guest| {
            let (budget, sources, now) = (state.budget, state.routes.len() as u64, guest.now());
            let after =
                |milliseconds| now.saturating_add(guest.ticks_per_second() / 1000 * milliseconds);
            let route = state.routes.get_mut(&source)?;
            if now >= route.period_end {
                (route.period_end, route.in_period) = (after(budget.milliseconds.into()), 0);
            }
            route.status.count_one();
            route.in_period += 1;
            route.in_service = source.is_level_triggered();
            let (is_over_budget, is_outranked) =
                (route.in_period >= budget.interrupts, guest.is_outranked());
            if is_outranked {
                route.period_end = route.period_end.max(after(REST_WHEN_OUTRANKED_MS * sources));
            }
            if is_over_budget || is_outranked {
                if !core::mem::replace(&mut route.throttled, true) {
                    state.throttled.push_back(source);
                }
                source.mask(self.inventory.hardware, true);
                self.any_throttled.store(true, SeqCst);
                guest.wake_at(route.period_end);
            }
            if is_over_budget
                && budget == Budget::USUAL
                && let Some(mut storm) = self.storm.try_lock()
            {
                *storm = Some(source);
                self.has_storm.store(true, SeqCst);
            }
            // What was on its way when the guest masked the source waits for the unmask.
            route.missed = route.status.target.is_none();
            Some((source, route.status.target?))
        });
    }

    /// Logs the latest storm, which its interrupt had no time for. Says whether there was one.
    pub fn report_storm(&self) -> bool {
        let is_new = self.has_storm.load(SeqCst) && self.has_storm.swap(false, SeqCst);
        let source = is_new.then(|| self.storm.lock().take()).flatten();
        source.inspect(|&source| self.warn(source, "is throttled for an interrupt storm")).is_some()
    }

    /// The guest is ending the level-triggered interrupt of a pin.
    pub fn eoi(&self, pin: u8) {
        let in_service = |(source, route): (Source, &Route)| route.in_service.then_some(source);
        let Some(source) = Self::line_of(&self.state.lock(), pin).and_then(in_service) else {
            return;
        };
        // If the device still asserts the line, the host takes it again.
        self.lower(pin);
        if let Some(route) = self.state.lock().routes.get_mut(&source) {
            route.in_service = false;
            source.mask(self.inventory.hardware, route.is_masked());
        }
    }

    /// Unmasks the source that was throttled first if its period has ended, and asks for a tick for
    /// the next.
    pub fn tick(&self) {
        if !self.any_throttled.load(SeqCst) {
            return;
        }
        self.change(|State { routes, throttled, .. }, guest| {
            let ended = throttled.pop_front_if(|source| routes[source].period_end <= guest.now());
            match throttled.front() {
                Some(next) => guest.wake_at(routes[next].period_end),
                None => self.any_throttled.store(false, SeqCst),
            }
            let (source, route) = (ended?, routes.get_mut(&ended?)?);
            route.throttled = false;
            source.mask(self.inventory.hardware, route.is_masked());
            let maybe_lost = route.status.target.filter(|_| !source.latches_while_masked());
            maybe_lost.map(|target| (source, target))
        });
    }

    /// Lets each source interrupt once in so many milliseconds, or for 0, as often as usual.
    pub fn delay(&self, milliseconds: u32) {
        self.state.lock().budget = match milliseconds {
            0 => Budget::USUAL,
            _ => Budget { interrupts: 1, milliseconds },
        };
    }

    pub fn statuses(&self) -> impl Iterator<Item = (Source, Status)> {
        self.listing.iter()
    }
}

/// The vCPU and vector that the guest wants a route's interrupt at.
fn wanted(route: &Route, guest: &dyn Guest) -> Option<(Destination, u8)> {
    const LOWEST_PRIORITY: u8 = 1;
    const FIRST_AFTER_EXCEPTIONS: u8 = 32;
    let message = match route.status.target? {
        Target::Message(message) => Some(message),
        Target::Pin(pin) => guest.ioapic_message(pin),
    };
    let Some((message, destination)) = message.and_then(|m| Some((m, guest.destination(m)?)))
    else {
        // The guest may be using its PICs, or may set its emulated APICs up later. Any of its CPUs
        // can pass the interrupt on.
        let first = guest.first_vcpu();
        let cpu = route.status.physical.map_or(first.cpu, |physical| physical.cpu);
        return (!first.direct).then_some((Destination { cpu, ..first }, 0));
    };
    // No NMI, SMI or INIT of the guest's making may reach a real CPU.
    let is_plain =
        message.delivery_mode() <= LOWEST_PRIORITY && message.vector() >= FIRST_AFTER_EXCEPTIONS;
    (is_plain || !destination.direct).then_some((destination, message.vector()))
}
