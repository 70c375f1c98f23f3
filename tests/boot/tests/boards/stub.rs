//! Reaches into QEMU's machine through its GDB stub, as firmware or a fault might.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use bulkhead_boot_tests::{Boot, Run, wait_for};

/// Positions in the packet of all registers.
pub const RAX: usize = 0;
pub const RBX: usize = 1;
pub const RSP: usize = 7;
pub const RIP: usize = 16;

/// Where Multiboot 1 loads the hypervisor.
const LOAD_ADDRESS: u64 = 0x20_0000;
const CHUNK: usize = 1024;

pub struct Stub(BufReader<UnixStream>);

impl Stub {
    /// Starts a machine that waits before its first instruction.
    pub fn start(boot: Boot) -> (Run, Self) {
        // A socket's path must be short.
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("gdb");
        let server = format!("unix:{},server=on,wait=off", path.display());
        let run = boot.emulator_options(["-S", "-gdb", &server]).start();
        let stream = wait_for("QEMU's stub", || UnixStream::connect(&path).ok());
        (run, Self(BufReader::new(stream)))
    }

    /// Starts a machine, and holds it where the boot loader has just entered the hypervisor.
    pub fn at_entry(boot: Boot) -> (Run, Self) {
        let entry =
            LOAD_ADDRESS + crate::firmware::entry_offset(&crate::firmware::hypervisor(&boot));
        let (run, mut stub) = Self::start(boot);
        stub.break_at(entry);
        stub.request("c");
        stub.request(&format!("z1,{entry:x},1"));
        (run, stub)
    }

    pub fn break_at(&mut self, address: u64) {
        assert_eq!(self.request(&format!("Z1,{address:x},1")), "OK");
    }

    pub fn resume(&mut self) {
        self.send("c");
    }

    /// Not for a machine that may be reading a disk: see [`crate::monitor`].
    pub fn pause(&mut self) {
        self.0.get_mut().write_all(b"\x03").unwrap();
        self.receive();
    }

    pub fn read(&mut self, address: u64, length: usize) -> Vec<u8> {
        let chunk = |offset: usize| {
            let (address, length) = (address + offset as u64, CHUNK.min(length - offset));
            from_hex(&self.request(&format!("m{address:x},{length:x}")))
        };
        (0..length).step_by(CHUNK).flat_map(chunk).collect()
    }

    pub fn word(&mut self, address: u64) -> u64 {
        u32::from_le_bytes(self.read(address, 4).try_into().unwrap()).into()
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        for (address, chunk) in (address..).step_by(CHUNK).zip(bytes.chunks(CHUNK)) {
            let packet = format!("M{address:x},{:x}:{}", chunk.len(), to_hex(chunk));
            assert_eq!(self.request(&packet), "OK");
        }
    }

    pub fn set_word(&mut self, address: u64, value: u64) {
        self.write(address, &value.to_le_bytes()[..4]);
    }

    pub fn register(&mut self, index: usize) -> u64 {
        let all = from_hex(&self.request("g"));
        u64::from_le_bytes(all[8 * index..][..8].try_into().unwrap())
    }

    pub fn set_register(&mut self, index: usize, value: u64) {
        // The stub sets single registers only for a debugger that has read its description of them.
        self.request("qXfer:features:read:target.xml:0,100");
        let packet = format!("P{index:x}={}", to_hex(&value.to_le_bytes()));
        assert_eq!(self.request(&packet), "OK");
    }

    /// Runs a command of QEMU's monitor, and returns what it printed.
    pub fn monitor(&mut self, command: &str) -> String {
        self.send(&format!("qRcmd,{}", to_hex(command.as_bytes())));
        let packets = std::iter::repeat_with(|| self.receive()).take_while(|packet| packet != "OK");
        String::from_utf8(packets.flat_map(|packet| from_hex(&packet[1..])).collect()).unwrap()
    }

    /// Waits for what the stub says when the machine stops or ends.
    pub fn receive(&mut self) -> String {
        let mut packet = Vec::new();
        self.0.skip_until(b'$').unwrap();
        self.0.read_until(b'#', &mut packet).unwrap();
        packet.pop().expect("QEMU is still there");
        // QEMU takes the next request as the acknowledgement.
        String::from_utf8(packet).unwrap()
    }

    fn request(&mut self, packet: &str) -> String {
        self.send(packet);
        self.receive()
    }

    fn send(&mut self, packet: &str) {
        let sum = packet.bytes().fold(0, u8::wrapping_add);
        let framed = format!("${packet}#{sum:02x}");
        self.0.get_mut().write_all(framed.as_bytes()).unwrap();
    }
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Vec<u8> {
    let byte = |start| u8::from_str_radix(&text[start..start + 2], 16).expect(text);
    (0..text.len()).step_by(2).map(byte).collect()
}
