//! A back end whose nested tables are lists of ranges.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bulkhead_vmm::{
    address::{GuestPhys, HostPhys},
    arch::{Backend, Capabilities, Mapping, NestedTable, OutOfFrames},
};

#[derive(Default)]
pub struct FakeBackend {
    /// What it can do besides the usual.
    pub more: OnceLock<Capabilities>,
    made: AtomicUsize,
    /// Each table holds a reference, so that they can be counted.
    token: Arc<()>,
}

impl FakeBackend {
    pub fn tables_alive(&self) -> usize {
        Arc::strong_count(&self.token) - 1
    }
}

impl Backend for FakeBackend {
    fn capabilities(&self) -> Capabilities {
        let usual = Capabilities::APIC_PASSTHROUGH | Capabilities::RDTSCP;
        self.more.get().map_or(usual, |&more| usual | more)
    }

    fn nested_table(&self) -> Result<Box<dyn NestedTable>, OutOfFrames> {
        let root = self.made.fetch_add(1, Relaxed).into();
        Ok(Box::new(Table { root, runs: BTreeMap::new(), _token: self.token.clone() }))
    }
}

struct Table {
    root: HostPhys,
    runs: BTreeMap<GuestPhys, (usize, Mapping)>,
    _token: Arc<()>,
}

impl Table {
    fn split_at(&mut self, address: GuestPhys) {
        if let Some((mapping, rest)) = self.lookup(address) {
            self.runs.range_mut(..=address).next_back().unwrap().1.0 -= rest;
            self.runs.insert(address, (rest, mapping));
        }
    }
}

impl NestedTable for Table {
    fn root(&self) -> HostPhys {
        self.root
    }

    fn map(&mut self, start: GuestPhys, size: usize, mapping: Mapping) -> Result<(), OutOfFrames> {
        self.unmap(start, size)?;
        self.runs.insert(start, (size, mapping));
        Ok(())
    }

    fn unmap(&mut self, start: GuestPhys, size: usize) -> Result<(), OutOfFrames> {
        self.split_at(start);
        self.split_at(start + size);
        self.runs.extract_if(start..start + size, |_, _| true).for_each(drop);
        Ok(())
    }

    fn next_mapped(&self, from: GuestPhys) -> Option<GuestPhys> {
        self.lookup(from)
            .map(|_| from)
            .or_else(|| self.runs.range(from..).next().map(|(&start, _)| start))
    }

    fn lookup(&self, address: GuestPhys) -> Option<(Mapping, usize)> {
        let (&start, &(size, mapping)) = self.runs.range(..=address).next_back()?;
        let offset = address - start;
        (offset < size)
            .then(|| (Mapping { target: mapping.target + offset, ..mapping }, size - offset))
    }
}
