//! Memory to put tables in.

use bulkhead_platform::FirmwareMemory;

pub struct Memory(pub Vec<u8>);

impl Memory {
    pub fn new() -> Self {
        Self(vec![0; 1 << 20])
    }

    pub fn put(&mut self, address: usize, bytes: &[u8]) {
        self.0[address..][..bytes.len()].copy_from_slice(bytes);
    }
}

impl<'a> FirmwareMemory<'a> for &'a Memory {
    fn bytes(&self, address: u64, length: usize) -> Option<&'a [u8]> {
        self.0.get(address as usize..)?.get(..length)
    }
}

pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn messages(errors: &[impl ToString]) -> Vec<String> {
    errors.iter().map(ToString::to_string).collect()
}
