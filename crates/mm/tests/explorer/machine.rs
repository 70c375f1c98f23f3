//! The hardware under `mm`: frames, RAM, and walkers with the worst caches that the manuals allow.
//!
//! A cache takes in every translation and every level that its table has whenever anyone looks, and
//! gives nothing up until it is flushed. A vCPU flushes only when somebody waits for that.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bulkhead_hal::*;
use bulkhead_mm::{VcpuTlbs, Walker};
use bulkhead_types::{HostPhys, Msi, Space, Width, ram::Page, ranges::RangeSet};
use memory_addr::{PhysAddr, VirtAddr};

use crate::reach::{Reach, Span};

thread_local! {
    pub static MACHINE: RefCell<Machine> = RefCell::default();
    /// A table may have changed since the walkers last looked.
    static TOUCHED: Cell<bool> = const { Cell::new(false) };
}

#[repr(align(4096))]
struct Frame([AtomicU64; 512]);

/// A table as it is at one moment.
#[derive(Clone, Debug, Default)]
pub struct View {
    pub reach: Reach,
    /// For each level: the first address that it covers and its height, and then its frame and
    /// whether it is full.
    pub levels: BTreeMap<(u64, u32), (usize, bool)>,
}

impl View {
    fn read(&mut self, frame: usize, start: u64, height: u32) {
        // SAFETY: frames are never given back to the heap.
        let Frame(entries) = unsafe { &*(frame as *const Frame) };
        let (size, mut present) = (1 << (3 + 9 * height), 0);
        for (index, entry) in (0..).zip(entries) {
            // All three formats agree on these bits.
            let entry = entry.load(Relaxed);
            if entry & 0b11 == 0 {
                continue;
            }
            present += 1;
            let (start, target) = (start + index * size, entry & 0xf_ffff_ffff_f000);
            if height == 1 || entry & 1 << 7 != 0 {
                self.reach.push(Span { start, size, target, writable: entry & 0b10 != 0 });
            } else {
                self.read(target as usize, start, height - 1);
            }
        }
        self.levels.insert((start, height), (frame, present == entries.len()));
    }
}

#[derive(Default)]
pub struct Cache {
    pub spans: BTreeSet<Span>,
    levels: BTreeSet<usize>,
}

impl Cache {
    fn take_in(&mut self, view: &View) {
        self.spans.extend(&view.reach.0);
        self.levels.extend(view.levels.values().map(|level| level.0));
    }

    fn of(view: &View) -> Self {
        let mut cache = Self::default();
        cache.take_in(view);
        cache
    }
}

/// The vCPUs of one world, or the devices of one domain.
pub struct User {
    pub vm: usize,
    pub walker: Walker,
    root: usize,
    height: u32,
    pub view: View,
    pub cache: Cache,
    /// What a vCPU would hold that had flushed as soon as it was asked to.
    since_request: Option<Cache>,
}

#[derive(Default)]
pub struct Machine {
    pub users: Vec<User>,
    /// Off while a known path is replayed.
    pub is_watching: bool,
    /// RAM that has not been zeroed since the operation began.
    pub unscrubbed: RangeSet,
    pub frames_in_use: usize,
    /// Noted for later, since a panic in the middle of a drop would abort.
    pub fault: Option<String>,
    free_frames: Vec<usize>,
    /// A wait for a flush has already been made to last for one await.
    has_waited: bool,
}

impl Machine {
    pub fn add_user(&mut self, vm: usize, walker: Walker, root: HostPhys, height: u8) {
        let (root, height, view, cache) =
            (root.as_usize(), height.into(), View::default(), Cache::default());
        self.users.push(User { vm, walker, root, height, view, cache, since_request: None });
        TOUCHED.set(true);
    }

    /// Lets every walker read its table, and says whether any may have changed.
    pub fn look(&mut self) -> bool {
        if !self.is_watching || !TOUCHED.take() {
            return false;
        }
        for user in &mut self.users {
            user.view = View::default();
            user.view.read(user.root, 0, user.height);
            user.cache.take_in(&user.view);
            user.since_request.iter_mut().for_each(|cache| cache.take_in(&user.view));
        }
        true
    }

    /// Like [`look`](Self::look), from the middle of a piece, which may go on to change more.
    fn look_between(&mut self) {
        if self.look() {
            TOUCHED.set(true);
        }
    }

    fn vcpus(&mut self, vm: usize) -> impl Iterator<Item = &mut User> {
        self.users.iter_mut().filter(move |user| user.vm == vm && user.walker != Walker::Devices)
    }

    /// Starts to watch, with caches that hold what the tables have.
    pub fn watch(&mut self) {
        self.users
            .iter_mut()
            .for_each(|it| (it.cache, it.since_request) = (Cache::default(), None));
        self.is_watching = true;
        TOUCHED.set(true);
        self.look();
    }
}

pub struct Tables;

impl PagingHandler for Tables {
    fn alloc_frames(_: usize, _: usize) -> Option<PhysAddr> {
        MACHINE.with_borrow_mut(|machine| {
            machine.frames_in_use += 1;
            let new = || Box::into_raw(Box::new(Frame([const { AtomicU64::new(0) }; _]))) as usize;
            let frame = machine.free_frames.pop().unwrap_or_else(new);
            // SAFETY: the frame is on the heap for ever, and nobody has it.
            unsafe { (frame as *mut Frame).write_bytes(0, 1) };
            Some(frame.into())
        })
    }

    fn dealloc_frames(frame: PhysAddr, _: usize) {
        MACHINE.with_borrow_mut(|machine| {
            let leads_there = |user: &&User| user.cache.levels.contains(&frame.as_usize());
            if let Some(User { vm, walker, .. }) = machine.users.iter().find(leads_there) {
                machine.fault =
                    Some(format!("a level is freed that {walker:?} of VM {vm} may have cached"));
            }
            machine.frames_in_use -= 1;
            machine.free_frames.push(frame.as_usize());
        });
    }

    fn phys_to_virt(address: PhysAddr) -> VirtAddr {
        TOUCHED.set(true);
        address.as_usize().into()
    }
}

// SAFETY: a frame is a zeroed block of the heap, and its "physical" address is its pointer.
unsafe impl TableMemory for Tables {
    fn available() -> usize {
        usize::MAX
    }

    fn write_back(_: &[AtomicU64]) {}
}

/// The TLBs of this VM.
pub struct Tlbs(pub usize);

impl VcpuTlbs for Tlbs {
    fn request_flush(&self) {
        MACHINE.with_borrow_mut(|machine| {
            machine.look_between();
            machine.vcpus(self.0).for_each(|user| user.since_request = Some(Cache::of(&user.view)));
        });
    }

    fn are_flushed(&self) -> bool {
        MACHINE.with_borrow_mut(|machine| {
            machine.has_waited ^= true;
            if machine.has_waited {
                return false;
            }
            for user in machine.vcpus(self.0) {
                user.cache = user.since_request.take().unwrap_or(std::mem::take(&mut user.cache));
            }
            true
        })
    }
}

/// RAM and registers. Their contents are not kept, only what has been zeroed.
pub struct Board;

impl RamPool for Board {
    fn claim(&self, size: usize, at: Option<HostPhys>) -> Option<Frames> {
        // SAFETY: these pages are not real memory.
        Some(unsafe { Frames::new(at?, size, &Board) })
    }

    fn claim_low(&self, _: Option<usize>, _: usize) -> Vec<Frames> {
        Vec::new()
    }

    fn largest_free(&self) -> usize {
        0
    }
}

impl RamAccess for Board {
    unsafe fn page(&self, _: HostPhys) -> &'static Page {
        static PAGE: Page = [const { AtomicU64::new(0) }; _];
        &PAGE
    }

    unsafe fn zero(&self, start: HostPhys, size: usize) {
        let range = start.as_u64()..start.as_u64() + size as u64;
        MACHINE.with_borrow_mut(|machine| {
            if machine.is_watching {
                machine.unscrubbed.remove(range);
            }
        });
    }

    unsafe fn write(&self, _: HostPhys, _: &[u8]) {}
}

impl IoAccess for Board {
    unsafe fn read(&self, _: Space, _: u64, _: Width) -> u64 {
        0
    }

    unsafe fn write(&self, _: Space, _: u64, _: Width, _: u64) {}
}

/// A VM's domain is its position, plus one.
pub struct Iotlb(pub TableLayout);

impl Iommu for Iotlb {
    fn table_layout(&self) -> TableLayout {
        self.0
    }

    fn flush_iotlb(&self, domain: DomainId) {
        MACHINE.with_borrow_mut(|machine| {
            machine.look_between();
            let is_it = |it: &&mut User| (it.vm + 1, it.walker) == (domain.into(), Walker::Devices);
            machine.users.iter_mut().filter(is_it).for_each(|it| it.cache = Cache::of(&it.view));
        });
    }

    // `mm` calls none of the rest.

    fn covers(&self, _: u16) -> bool {
        unreachable!()
    }

    fn remaps_interrupts(&self) -> bool {
        unreachable!()
    }

    fn rmrrs(&self, _: u16) -> Vec<Range<HostPhys>> {
        unreachable!()
    }

    fn attach(&self, _: u16, _: u16, _: DomainId, _: DmaRoot) -> Result<(), OutOfFrames> {
        unreachable!()
    }

    fn detach(&self, _: u16, _: u16) {
        unreachable!()
    }

    fn enable(&self) {
        unreachable!()
    }

    fn contexts(&self) -> Box<dyn Iterator<Item = Vec<DmaContext>> + '_> {
        unreachable!()
    }

    fn alloc_irte(&self) -> Option<Irte> {
        unreachable!()
    }

    fn set_irte(&self, _: Irte, _: Origin, _: u32, _: u8) -> Option<Msi> {
        unreachable!()
    }

    fn free_irte(&self, _: Irte) {
        unreachable!()
    }

    fn next_fault(&self) -> Option<Fault> {
        unreachable!()
    }
}
