//! Input and output straight between a descriptor and a guest's scattered buffers.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use vm_memory::VolatileSlice;

use super::check;

/// Reads at `offset`, or without one at the descriptor's own position.
pub fn read_vectored(
    file: impl AsFd,
    slices: &[VolatileSlice],
    offset: Option<u64>,
) -> io::Result<usize> {
    let (fd, vectors) = (file.as_fd().as_raw_fd(), vectors(slices));
    // SAFETY: each vector is a volatile slice, which is writable and outlives the call.
    check(unsafe { libc::preadv2(fd, vectors.as_ptr(), vectors.len() as i32, position(offset), 0) })
}

pub fn write_vectored(
    file: impl AsFd,
    slices: &[VolatileSlice],
    offset: Option<u64>,
) -> io::Result<usize> {
    let (fd, vectors) = (file.as_fd().as_raw_fd(), vectors(slices));
    // SAFETY: each vector is a volatile slice, which outlives the call.
    check(unsafe {
        libc::pwritev2(fd, vectors.as_ptr(), vectors.len() as i32, position(offset), 0)
    })
}

fn position(offset: Option<u64>) -> i64 {
    offset.map_or(-1, |offset| offset as i64)
}

fn vectors(slices: &[VolatileSlice]) -> Vec<libc::iovec> {
    let vector = |slice: &VolatileSlice| libc::iovec {
        iov_base: slice.ptr_guard_mut().as_ptr().cast(),
        iov_len: slice.len(),
    };
    slices.iter().map(vector).collect()
}
