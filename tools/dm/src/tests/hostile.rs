//! Plays any ring and any accesses against a virtio device, after which a reset must bring it back.
//! The property tests and the fuzzer both use this.
//!
//! A queue's thread that panicked would poison its ring's lock, and one that hung would keep it, so
//! that reset shows both.

use std::{thread, time::Duration};

use zerocopy::IntoBytes;

use super::guest::{Guest, Host, config, eventually, mmio, port};
use super::ring::*;

pub const INDIRECT_TABLE: u64 = DATA + 0x1_0000;
pub const DISK_SIZE: usize = 4096;

#[derive(Debug)]
pub struct Case {
    pub features: u64,
    pub queue: usize,
    /// A disk request's kind and sector.
    pub header: [u64; 2],
    pub table: Vec<Descriptor>,
    pub indirect: Vec<Descriptor>,
    /// Each has its place, offset and size, and perhaps a value to write.
    pub accesses: Vec<(u8, u64, u64, Option<u64>)>,
}

pub struct Victim {
    pub guest: Guest,
    /// The queue on which any request is either served or stops the device.
    must_answer: usize,
    /// A sound request for that queue, and how many bytes answer it.
    probe: (&'static [Descriptor], usize),
}

impl Victim {
    pub fn disk() -> Self {
        let host = Host::new();
        host.write("disk", [0; DISK_SIZE]);
        let guest = launch(host, "virtio-blk,~/disk,mq=2");
        Self { guest, must_answer: 0, probe: (&[(DATA, 16, NEXT, 1), (DATA, 513, WRITE, 0)], 513) }
    }

    pub fn console() -> Self {
        let guest = launch(Host::new(), "virtio-console,@file:con=/dev/null");
        Self { guest, must_answer: 1, probe: (&[(DATA, 16, 0, 0)], 0) }
    }

    pub fn entropy() -> Self {
        let guest = launch(Host::new(), "virtio-rnd");
        Self { guest, must_answer: 0, probe: (&[(DATA, 16, WRITE, 0)], 16) }
    }

    /// Every frame comes back, so that receive buffers get filled too.
    pub fn network() -> Self {
        let guest = launch(Host::new(), "virtio-net,tap=tap0");
        let wire = guest.host.fake.state().wire.take().unwrap();
        wire.set_write_timeout(Some(Duration::from_micros(1))).unwrap();
        thread::spawn(move || {
            let mut frame = [0; 2048];
            while let Ok(length) = wire.recv(&mut frame) {
                let _lost_if_nobody_reads = wire.send(&frame[..length]);
            }
        });
        Self { guest, must_answer: 1, probe: (&[(DATA, 72, 0, 0)], 0) }
    }

    pub fn suffer(&self, case: Case) {
        let (guest, virtio) = (&self.guest, self.restart(case.features));
        guest.poke(DATA, case.header.as_bytes());
        guest.poke(INDIRECT_TABLE, &encode(&case.indirect));
        virtio.submit(case.queue, &case.table);
        if case.queue == self.must_answer {
            // A buffer on top of the ring can offer further requests, so any count will do.
            let is_served = || guest.peek(rings(case.queue)[2] + 2, 2) != [0, 0];
            eventually(|| (is_served() || virtio.status() & NEEDS_RESET != 0).then_some(()));
        }
        for (place, offset, size, written) in case.accesses {
            let request = match place {
                0 => config(SLOT, offset % 0x110),
                1 => port(0x3f8 + offset % 8),
                2 => mmio(0x8100_0000 + offset),
                _ => mmio(virtio.bar + offset),
            };
            guest.access(request, size, written);
        }

        let (virtio, (request, answer)) = (self.restart(0), self.probe);
        guest.poke(DATA, &[0; 16]);
        assert_eq!(virtio.complete(self.must_answer, request), answer);
    }

    /// Starts the device wherever earlier accesses have left it.
    fn restart(&self, features: u64) -> Virtio<'_> {
        self.guest.write(config(SLOT, 0x10), 4, 0x8000_0000);
        self.guest.write(config(SLOT, 0x14), 4, 0x8100_0000);
        Virtio::started(&self.guest, features)
    }
}

fn launch(host: Host, device: &str) -> Guest {
    host.launch(&format!("-s 3,{device} -l com1,file:/dev/null"))
}
