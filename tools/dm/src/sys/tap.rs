//! A tap interface, whose frames carry virtio's header.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::{fs::OpenOptionsExt, net::UnixDatagram};
use std::{io, mem, ptr};

use anyhow::{Context, Result};

use super::check;
use super::driver::{InterfaceName, Tap};

const PATH: &str = "/dev/net/tun";

pub fn open(name: InterfaceName, header_size: usize) -> Result<File> {
    let tap = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(PATH);
    let tap = tap.with_context(|| format!("cannot open {PATH}"))?;
    let socket = UnixDatagram::unbound()?;

    // SAFETY: `ifreq` is valid as zeros. Each request is given the type that it takes, and those
    // that take an `ifreq` use its flags.
    unsafe {
        let mut request: libc::ifreq = mem::zeroed();
        request.ifr_name = name.map(|byte| byte as _);
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
        check(libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request))?;
        check(libc::ioctl(
            tap.as_raw_fd(),
            libc::TUNSETVNETHDRSZ,
            ptr::from_ref(&(header_size as i32)),
        ))?;
        check(libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS, &raw mut request))?;
        request.ifr_ifru.ifru_flags |= libc::IFF_UP as i16;
        check(libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS, &raw mut request))?;
    }
    Ok(tap)
}

impl Tap for File {
    fn set_offloads(&self, offloads: u32) -> io::Result<()> {
        // SAFETY: this request takes its argument by value.
        check(unsafe { libc::ioctl(self.as_raw_fd(), libc::TUNSETOFFLOAD, u64::from(offloads)) })
            .map(drop)
    }
}
