//! Little-endian fields at byte offsets, which is how boot protocols are specified.

use alloc::vec::Vec;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Error;

/// `length` bytes of the kernel's file.
pub fn slice(file: &[u8], offset: u64, length: u64) -> Result<&[u8], Error> {
    let needed = offset.saturating_add(length);
    let size = file.len();
    (file.get(offset as usize..needed as usize)).ok_or(Error::Truncated { size, needed })
}

pub fn read<T: FromBytes>(file: &[u8], offset: usize) -> Result<T, Error> {
    let bytes = slice(file, offset as u64, size_of::<T>() as u64)?;
    Ok(T::read_from_bytes(bytes).expect("the slice has the size of the field"))
}

/// Sets a field of a structure that the loader has made large enough.
pub fn write<T: IntoBytes + Immutable>(structure: &mut [u8], offset: usize, value: T) {
    structure[offset..][..size_of::<T>()].copy_from_slice(value.as_bytes());
}

pub fn c_string(text: &str) -> Result<Vec<u8>, Error> {
    match text.find('\0') {
        Some(position) => Err(Error::NulInCommandLine(position)),
        None => Ok([text.as_bytes(), &[0]].concat()),
    }
}
