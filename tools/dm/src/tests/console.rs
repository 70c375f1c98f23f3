use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::{
    fs::OpenOptionsExt,
    net::{UnixListener, UnixStream},
};

use bulkhead_devices::chardev::CharDevice;

use super::guest::{Host, eventually, port};
use super::ring::*;
use crate::settings::Endpoint;
use crate::stream::Stream;

#[test]
fn a_socket_console_loses_nothing_to_a_slow_reader_and_serves_the_next_client() {
    let host = Host::new();
    let path = host.path("socket");
    drop(UnixListener::bind(&path).unwrap());
    let mut guest = host.launch("-s 3,virtio-console,@socket:con=~/socket:server");
    let virtio = Virtio::started(&guest, 0);
    let text: Vec<u8> = (0..2_000_000).map(|index| (index % 253) as u8).collect();
    for _client in 0..2 {
        virtio.submit(0, &[(DATA, 100, WRITE, 0)]);
        let mut client = UnixStream::connect(&path).unwrap();
        client.write_all(b"k").unwrap();
        assert_eq!((eventually(|| virtio.used(0)), guest.peek(DATA, 1)), (1, b"k".into()));

        guest.poke(DATA, &text);
        virtio.submit(1, &[(DATA, text.len() as u32, 0, 0)]);
        assert_eq!(virtio.used(1), None);
        let mut received = vec![0; text.len()];
        client.read_exact(&mut received).unwrap();
        assert!(received == text);
        eventually(|| virtio.used(1));
    }
    guest.power_off();
    assert!(!path.exists());
}

#[test]
fn a_file_console_holds_the_last_words_when_the_vm_is_gone() {
    let host = Host::new();
    host.write("log", "earlier, ");
    let mut guest = host.launch("-s 3,virtio-console,@file:con=~/log");
    guest.poke(DATA, b"goodbye");
    Virtio::started(&guest, 0).complete(1, &[(DATA, 7, 0, 0)]);
    guest.power_off();
    assert_eq!(fs::read_to_string(guest.host.path("log")).unwrap(), "earlier, goodbye");
}

#[test]
fn a_uart_talks_to_a_terminal_and_leaves_it_as_it_was() {
    let pair = nix::pty::openpty(None, None).unwrap();
    let modes = || nix::sys::termios::tcgetattr(&pair.slave).unwrap().local_flags;
    let (before, name) = (modes(), nix::unistd::ttyname(&pair.slave).unwrap());
    let mut terminal = File::from(pair.master.try_clone().unwrap());
    let mut guest = Host::new().launch(&format!("-l com2,{}", name.display()));
    assert_ne!(modes(), before);

    guest.write(port(0x2f9), 1, 1);
    guest.write(port(0x2fc), 1, 0xb);
    terminal.write_all(b"\x03").unwrap();
    eventually(|| guest.host.fake.state().lines.get(&3).copied().filter(|&asserted| asserted));
    assert_eq!(guest.read(port(0x2f8), 1), 3);
    guest.write(port(0x2f8), 1, b'!'.into());
    let mut byte = [0];
    terminal.read_exact(&mut byte).unwrap();
    assert_eq!(&byte, b"!");
    guest.power_off();
    assert_eq!(modes(), before);
}

#[test]
fn a_pseudo_terminal_carries_both_ways_and_does_not_stall_without_a_reader() {
    let (stream, path) = Stream::open(&Endpoint::Pty).unwrap();
    let mut terminal = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOCTTY)
        .open(path.unwrap())
        .unwrap();
    let mut byte = [0];
    stream.write_at(0, b"a");
    terminal.read_exact(&mut byte).unwrap();
    terminal.write_all(&[byte[0] + 1]).unwrap();
    eventually(|| (stream.read_at(0, &mut byte) == 1).then_some(()));
    assert_eq!(&byte, b"b");

    drop(terminal);
    let mut sent = 0;
    eventually(|| {
        sent += stream.write_at(0, &[0; 10_000]);
        (sent > 1_000_000).then_some(())
    });
}
