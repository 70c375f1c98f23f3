use bulkhead_platform::serial::{Location, PC_CLOCK_HZ, PciPort, Speed, divisor, lpss};

const AMD_UART: Location = Location::Mmio { address: 0xfedc_9000, stride: 4 };
const OTHER_UART: Location = Location::Mmio { address: 0xfe03_2000, stride: 4 };

#[test]
fn the_divisor_is_the_nearest_that_a_receiver_tolerates() {
    assert_eq!(divisor(PC_CLOCK_HZ, 115_200), Some(1));
    assert_eq!(divisor(48_000_000, 115_200), Some(26));
    assert_eq!(divisor(100_000_000, 9600), Some(651));
    for (clock_hz, baud) in
        [(2_700_000, 115_200), (1000, 115_200), (200_000_000, 50), (1, 0), (0, 1)]
    {
        assert_eq!(divisor(clock_hz, baud), None);
    }
}

#[test]
fn a_port_in_memory_keeps_firmwares_divisor_unless_its_clock_is_known() {
    assert_eq!(Speed::of(OTHER_UART, None, Some(54)), Speed::Kept(54));
    assert_eq!(Speed::of(OTHER_UART, Some(24_000_000), Some(54)), Speed::FromClock(24_000_000));
    assert_eq!(Speed::of(OTHER_UART, None, None), Speed::FromClock(PC_CLOCK_HZ));
    assert_eq!(Speed::of(AMD_UART, None, None), Speed::FromClock(48_000_000));
    // Firmware can give that port a PC's clock instead.
    assert_eq!(Speed::of(AMD_UART, None, Some(1)), Speed::Kept(1));
    assert_eq!(Speed::of(Location::Port(0x3f8), None, Some(12)), Speed::FromClock(PC_CLOCK_HZ));
}

#[test]
fn a_socs_uart_and_a_card_come_before_serial_over_lan() {
    let serial_over_lan = PciPort::of(0x16 << 3 | 3, 0x8086, 0x7aeb, 0x0700).unwrap();
    let lpss = PciPort::of(0x1e << 3, 0x8086, 0x7aa8, 0x0780).unwrap();
    let card = PciPort::of(0x300, 0x1c00, 0x3253, 0x0700).unwrap();
    assert_eq!(lpss, PciPort::Lpss { base_hz: 100_000_000 });
    assert!(lpss < card && card < serial_over_lan);
    // The management engine's own interface has the class of an LPSS UART.
    assert_eq!(PciPort::of(0x16 << 3, 0x8086, 0x7ae8, 0x0780), None);
}

#[test]
fn an_lpss_uarts_clock_follows_from_its_divider() {
    let clock = |clocks, resets| lpss::clock_hz(120_000_000, clocks, resets);
    assert_eq!(clock(1 << 31 | 15625 << 16 | 240 << 1 | 1, 7), Some(PC_CLOCK_HZ));
    assert_eq!(clock(lpss::START[2].1, lpss::START[0].1), Some(120_000_000));
    // Gated, in reset, in D3, and with no divisor.
    for (clocks, resets) in [(1 << 16 | 2, 3), (1 << 16 | 3, 0), (u32::MAX, u32::MAX), (3, 3)] {
        assert_eq!(clock(clocks, resets), None);
    }
}
