//! A network card on a tap interface.
//!
//! The tap speaks virtio's header, so frames pass without a copy of ours, and checksums and
//! segmentation are left to whoever finally needs them.

use std::io::ErrorKind;
use std::mem::offset_of;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use bulkhead_abi::pad_text;
use bulkhead_scenario::Bdf;
use nix::poll::PollFlags;
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::*;

use super::{Description, Device, Outcome, Request, feature_bits};
use crate::sys::driver::{Driver, Tap};
use crate::sys::{read_vectored, write_vectored};

const RECEIVE_QUEUE: usize = 0;
const HEADER_SIZE: usize = size_of::<virtio_net_hdr_v1>();

/// What the driver can receive, and the tap's name for it.
const RECEIVE_OFFLOADS: [(u32, u32); 3] = [
    (VIRTIO_NET_F_GUEST_CSUM, libc::TUN_F_CSUM),
    (VIRTIO_NET_F_GUEST_TSO4, libc::TUN_F_TSO4),
    (VIRTIO_NET_F_GUEST_TSO6, libc::TUN_F_TSO6),
];
const OTHER_FEATURES: [u32; 4] =
    [VIRTIO_NET_F_MAC, VIRTIO_NET_F_CSUM, VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6];

pub struct Net {
    tap: Box<dyn Tap>,
    mac: [u8; 6],
}

impl Net {
    pub fn open(driver: &dyn Driver, interface: &str, mac: [u8; 6]) -> Result<Self> {
        let name = pad_text(interface).context("an interface's name has at most 15 bytes")?;
        Ok(Self { tap: driver.open_tap(name, HEADER_SIZE)?, mac })
    }
}

/// A locally administered address that is the same on every start. The hash is FNV-1a.
pub fn derive_mac(seed: &str, vm: &str, slot: Bdf) -> [u8; 6] {
    let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let [a, b, c, d, e, ..] =
        format!("{seed} {vm} {slot}").bytes().fold(0xcbf2_9ce4_8422_2325, mix).to_le_bytes();
    [0x02, a, b, c, d, e]
}

impl Device for Net {
    fn describe(&self) -> Description {
        Description {
            kind: "virtio-net",
            id: VIRTIO_ID_NET,
            pci_class: 0x02_00_00,
            features: feature_bits(&OTHER_FEATURES)
                | feature_bits(&RECEIVE_OFFLOADS.map(|(feature, _)| feature)),
            queues: 2,
            config: self.mac.into(),
        }
    }

    fn activate(&self, features: u64) -> Result<()> {
        let agreed = RECEIVE_OFFLOADS.iter().filter(|(feature, _)| features & 1 << feature != 0);
        self.tap
            .set_offloads(agreed.map(|(_, offload)| offload).sum())
            .context("cannot set the tap's offloads")
    }

    fn serve(
        &self,
        queue: usize,
        Request { readable, mut writable }: Request,
    ) -> Result<Outcome<'_>> {
        if queue != RECEIVE_QUEUE {
            return Ok(match write_vectored(&self.tap, &readable, None) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    Outcome::Wait(self.tap.as_fd(), PollFlags::POLLOUT)
                }
                // A frame that the tap refuses is lost, as on a wire.
                _ => Outcome::Done(0),
            });
        }
        ensure!(writable.size() > HEADER_SIZE, "a receive buffer has no room for a frame");
        match read_vectored(&self.tap, &writable, None) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                Ok(Outcome::Wait(self.tap.as_fd(), PollFlags::POLLIN))
            }
            result => {
                writable.split_front(offset_of!(virtio_net_hdr_v1, num_buffers));
                writable.write(&1_u16.to_le_bytes());
                Ok(Outcome::Done(result.context("cannot read the tap")?))
            }
        }
    }
}
