//! A virtio driver for the device in slot 3, written from the specification's numbers.

use std::cell::Cell;

use zerocopy::{FromBytes, IntoBytes};

use super::guest::{Guest, config, eventually, mmio};

pub const SLOT: u32 = 3;
pub const VERSION_1: u64 = 1 << 32;
pub const EVENT_IDX: u64 = 1 << 29;
pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;
pub const NEEDS_RESET: u64 = 0x40;
/// The data of the message of vector 0, which reports failures. Those of the queues follow.
pub const FIRST_MESSAGE: u64 = 0x40;
/// Free for buffers.
pub const DATA: u64 = 0x40_0000;

const SIZE: u64 = 8;

/// Address, length, flags and next.
pub type Descriptor = (u64, u32, u16, u16);

pub struct Virtio<'a> {
    pub guest: &'a Guest,
    pub bar: u64,
    submitted: [Cell<u16>; 2],
}

/// The descriptor table, the available ring and the used ring.
pub fn rings(queue: usize) -> [u64; 3] {
    [0, 0x1000, 0x2000].map(|offset| 0x20_0000 + 0x1_0000 * queue as u64 + offset)
}

pub fn encode(descriptors: &[Descriptor]) -> Vec<u8> {
    let encode = |(address, length, flags, next): &Descriptor| {
        [address.as_bytes(), length.as_bytes(), flags.as_bytes(), next.as_bytes()].concat()
    };
    descriptors.iter().flat_map(encode).collect()
}

impl<'a> Virtio<'a> {
    pub fn find(guest: &'a Guest) -> Self {
        guest.write(config(SLOT, 4), 2, 0b110);
        Self { guest, bar: guest.read(config(SLOT, 0x10), 4) & !0xf, submitted: Default::default() }
    }

    /// The offset of the capability with this ID and, for virtio's own, this type.
    pub fn capability(&self, id: u64, kind: u64) -> u64 {
        let mut at = self.guest.read(config(SLOT, 0x34), 1);
        loop {
            assert_ne!(at, 0, "no such capability");
            let head = self.guest.read(config(SLOT, at), 4);
            if head & 0xff == id && (id != 9 || head >> 24 == kind) {
                return at;
            }
            at = head >> 8 & 0xff;
        }
    }

    pub fn structure(&self, kind: u64) -> u64 {
        self.bar + self.guest.read(config(SLOT, self.capability(9, kind) + 8), 4)
    }

    pub fn set(&self, offset: u64, size: u64, value: u64) {
        self.guest.write(mmio(self.bar + offset), size, value);
    }

    pub fn get(&self, offset: u64, size: u64) -> u64 {
        self.guest.read(mmio(self.bar + offset), size)
    }

    pub fn status(&self) -> u64 {
        self.get(20, 1)
    }

    pub fn enable_msix(&self) {
        let table = self.guest.read(config(SLOT, 0x14), 4) & !0xf;
        for vector in 0..3 {
            self.guest.write(mmio(table + 16 * vector), 8, 0xfee0_0000);
            self.guest.write(mmio(table + 16 * vector + 8), 8, FIRST_MESSAGE + vector);
        }
        self.guest.write(config(SLOT, self.capability(0x11, 0) + 2), 2, 0x8000);
    }

    /// Resets the device and sets up its first two queues.
    pub fn start(&self, features: u64) {
        self.set(20, 1, 0);
        for half in 0..2 {
            self.set(8, 4, half);
            self.set(12, 4, features >> (32 * half));
        }
        self.set(20, 1, 0xb);
        self.set(16, 2, 0);
        for queue in 0..2 {
            self.submitted[queue].set(0);
            self.guest.poke(rings(queue)[0], &[0; 0x3000]);
            self.set(22, 2, queue as u64);
            self.set(24, 2, SIZE);
            self.set(26, 2, queue as u64 + 1);
            (32..)
                .step_by(8)
                .zip(rings(queue))
                .for_each(|(offset, ring)| self.set(offset, 4, ring));
            self.set(28, 2, 1);
        }
        self.set(20, 1, 0xf);
    }

    pub fn started(guest: &'a Guest, features: u64) -> Self {
        let virtio = Self::find(guest);
        virtio.enable_msix();
        virtio.start(VERSION_1 | features);
        assert_eq!(virtio.status(), 0xf);
        virtio
    }

    /// Offers the chain that starts with the first of these descriptors.
    pub fn submit(&self, queue: usize, descriptors: &[Descriptor]) {
        self.guest.poke(rings(queue)[0], &encode(descriptors));
        self.advance(queue, 1);
    }

    pub fn advance(&self, queue: usize, count: u16) {
        self.submitted[queue].update(|submitted| submitted.wrapping_add(count));
        self.guest.poke(rings(queue)[1] + 2, self.submitted[queue].get().as_bytes());
        self.guest.write(mmio(self.structure(2) + 4 * queue as u64), 2, queue as u64);
    }

    /// The length of the last request, if it has been used.
    pub fn used(&self, queue: usize) -> Option<usize> {
        let (ring, submitted) = (rings(queue)[2], self.submitted[queue].get());
        let length_at = ring + 8 + 8 * (u64::from(submitted - 1) % SIZE);
        let is_used = self.guest.peek(ring + 2, 2) == submitted.as_bytes();
        is_used.then(|| u32::read_from_bytes(&self.guest.peek(length_at, 4)).unwrap() as usize)
    }

    pub fn complete(&self, queue: usize, descriptors: &[Descriptor]) -> usize {
        self.submit(queue, descriptors);
        eventually(|| self.used(queue))
    }

    pub fn await_message(&self, vector: u64) {
        eventually(|| {
            self.guest.host.fake.take_messages().contains(&(FIRST_MESSAGE + vector)).then_some(())
        });
    }
}
