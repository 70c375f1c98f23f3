use bulkhead_devices::{ByteQueue, Space, Width, chardev};

use crate::machine::{Machine, NULL, ZERO};

#[test]
fn null_reads_no_bytes_and_zero_fills_the_buffer() {
    for (name, count, contents) in [("null", 0, [7; 3]), ("zero", 3, [0; 3])] {
        let (device, mut buffer) = (chardev::by_name(name).unwrap(), [7; 3]);
        assert_eq!(device.write_at(0, b"dropped"), 7);
        device.truncate(100);
        assert_eq!((device.read_at(0, &mut buffer), buffer), (count, contents));
        assert_eq!(device.attributes(), chardev::Attributes { name, size: 0 });
    }
    assert!(chardev::by_name("random").is_none());
}

#[test]
fn on_the_bus_null_reads_as_ones_and_zero_as_zeros() {
    let machine = Machine::new();
    machine.port_out(NULL, Width::Dword, 5);
    assert_eq!(machine.port_in(NULL, Width::Dword), 0xffff_ffff);
    assert!(machine.bus.write(&machine, Space::Mmio, ZERO + 8, Width::Qword, 5));
    assert_eq!(machine.bus.read(&machine, Space::Mmio, ZERO + 8, Width::Qword), Some(0));
}

#[test]
fn a_queue_carries_every_byte_in_order_between_two_threads() {
    let (queue, sent) =
        (ByteQueue::new(1000), Vec::from_iter((0..20_000u32).map(|n| (n % 251) as u8)));
    let mut received: Vec<u8> = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rest = &sent[..];
            while !rest.is_empty() {
                rest = &rest[queue.push(rest)..];
                std::thread::yield_now();
            }
        });
        while received.len() < sent.len() {
            let mut buffer = [0; 777];
            let count = queue.pop(&mut buffer);
            received.extend(&buffer[..count]);
            std::thread::yield_now();
        }
    });
    assert_eq!(received, sent);
}
