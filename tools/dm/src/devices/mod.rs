//! The devices that the device model provides, and the way of an access to them.

mod builder;

use std::sync::{Arc, Mutex};

use bulkhead_devices::{AcpiPm, Bus, pci::PciBus};

use crate::board::VmBoard;
use crate::requests::{Access, Target};
use crate::stream::Stream;
pub use builder::Builder;

pub struct Devices {
    board: Arc<VmBoard>,
    /// These devices guard themselves with spin locks, on which a thread must not wait for one
    /// that has been preempted. So one thread enters at a time.
    isa: Mutex<Bus>,
    pci: PciBus,
    power: Arc<AcpiPm>,
    streams: Vec<Arc<Stream>>,
}

impl Devices {
    /// Performs an access. Gives the value of a read that some device claims.
    pub fn access(&self, Access { target, width, written }: Access) -> Option<u64> {
        let (board, pci) = (&*self.board, &self.pci);
        let isa = || self.isa.lock().unwrap();
        match (target, written) {
            (Target::Address(space, address), None) => {
                let value = isa().read(board, space, address, width);
                return value.or_else(|| pci.read(board, space, address, width));
            }
            (Target::Config { function, register }, None) => {
                return pci.read_config(board, function.0, register, width).map(u64::from);
            }
            (Target::Address(space, address), Some(value)) => {
                if !isa().write(board, space, address, width, value) {
                    pci.write(board, space, address, width, value);
                }
            }
            (Target::Config { function, register }, Some(value)) => {
                pci.write_config(board, function.0, register, width, value as u32);
            }
        }
        None
    }

    pub fn tick(&self) {
        self.isa.lock().unwrap().tick(&*self.board);
    }

    pub fn press_power_button(&self) {
        let _turn = self.isa.lock().unwrap();
        self.power.press_power_button(&*self.board);
    }

    /// When this returns, no device touches the VM's memory any more.
    pub fn reset(&self) {
        self.isa.lock().unwrap().reset(&*self.board);
        self.pci.reset(&*self.board);
    }

    /// Writes out the guest's remaining console output, and stops every device.
    pub fn shut_down(&self) {
        self.streams.iter().for_each(|stream| stream.drain());
        self.tick();
        self.reset();
        self.streams.iter().for_each(|stream| stream.drain());
        self.streams.iter().for_each(|stream| stream.close());
    }
}

/// The queues' threads keep their streams, also when a start fails.
impl Drop for Devices {
    fn drop(&mut self) {
        self.streams.iter().for_each(|stream| stream.close());
    }
}
