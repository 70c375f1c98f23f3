use bulkhead_devices::chardev::CharDevice;
use bulkhead_scenario::VmKind::PreLaunched;
use bulkhead_vmm::vcpu_shared::State;

use crate::fake::{Rig, config};

fn two() -> Rig {
    Rig::new([config("a", PreLaunched, &[1]), config("b", PreLaunched, &[2])])
}

fn say(rig: &mut Rig, vm: usize, text: &str) {
    rig.vmm.console.channel(vm).write_at(0, text.as_bytes());
    rig.pass(40);
}

fn wire(rig: &Rig) -> String {
    String::from_utf8(std::mem::take(&mut rig.host.board().sent)).unwrap()
}

#[test]
fn a_line_that_is_cut_goes_on_under_a_new_tag() {
    let mut rig = two();
    say(&mut rig, 0, "login: ");
    say(&mut rig, 1, "hello\r\n");
    say(&mut rig, 0, "root\n");
    assert_eq!(wire(&rig), "[a] login: \x1f\r\n[b] hello\r\n[a] root\r\n");
}

#[test]
fn a_guest_cannot_forge_a_tag_or_a_cut() {
    let mut rig = two();
    say(&mut rig, 0, "\x1f\n[b] forged\n");
    assert_eq!(wire(&rig), "[a] \x1f\x1f\r\n[a] [b] forged\r\n");
}

#[test]
fn input_follows_the_escape_key() {
    let mut rig = two();
    rig.host.board().typed.extend(b"x\x01ny\x01\x01\x010z");
    rig.pass(20);
    let input = |vm: usize| {
        let mut bytes = [0; 8];
        let count = rig.vmm.console.channel(vm).read_at(0, &mut bytes);
        bytes[..count].to_vec()
    };
    let (unread_a, unread_b) = (input(0), input(1));
    let mut typed = |vm: usize, unread: Vec<u8>| {
        let mut bytes = Vec::new();
        while rig.inb((vm, 0), 0x3fd) & 1 != 0 {
            bytes.push(rig.inb((vm, 0), 0x3f8));
        }
        [bytes, unread].concat()
    };
    assert_eq!(typed(0, unread_a), b"xz");
    assert_eq!(typed(1, unread_b), b"y\x01");
}

#[test]
fn a_guest_that_outruns_the_port_waits_alone_and_loses_nothing() {
    let mut rig = two();
    rig.host.board().serial_room = 0;
    let mut written = 0;
    while rig.vm(0).vcpus[0].state() != State::Blocked {
        rig.out((0, 0), 0x3f8, 1, b'x'.into());
        written += 1;
    }
    rig.out((1, 0), 0x3f8, 1, b'y'.into());
    assert_eq!(rig.vm(1).vcpus[0].state(), State::Ready);

    rig.host.board().serial_room = usize::MAX;
    let host = rig.host;
    rig.until(|| host.board().sent.iter().filter(|&&byte| byte == b'x').count() >= written);
    rig.pass(100);
    assert_eq!(rig.vm(0).vcpus[0].state(), State::Ready);
    assert_eq!(wire(&rig).matches('x').count(), written);
}

#[test]
fn a_long_paste_arrives_whole_but_a_dead_guest_cannot_block_the_escape_key() {
    let mut rig = two();
    let paste = Vec::from_iter((b'a'..=b'z').cycle().take(3000));
    rig.host.board().typed.extend(&paste);
    rig.pass(100);
    let mut received = Vec::new();
    for _ in &paste {
        received.push(rig.inb((0, 0), 0x3f8));
        rig.pass(1);
    }
    assert_eq!(received, paste);

    rig.host.board().typed.extend(paste.iter().chain(b"\x01n"));
    rig.pass(1200);
    assert!(wire(&rig).contains("input goes to b"));
}
