//! Runs in a Linux guest, and uses `/dev/rtc0` in every way that rtc(4) describes.

use std::fs::File;
use std::io::Read;

use rustix::ioctl::{self, Getter, IntegerSetter, NoArg, Opcode, Setter, opcode};

/// `struct rtc_time`: second, minute, hour, day, month from 0, year from 1900, and three unused.
type Time = [i32; 9];

const GROUP: u8 = b'p';
const ALARM_ON: Opcode = opcode::none(GROUP, 1);
const ALARM_OFF: Opcode = opcode::none(GROUP, 2);
const UPDATES_ON: Opcode = opcode::none(GROUP, 3);
const UPDATES_OFF: Opcode = opcode::none(GROUP, 4);
const PERIODIC_ON: Opcode = opcode::none(GROUP, 5);
const PERIODIC_OFF: Opcode = opcode::none(GROUP, 6);
const SET_ALARM: Opcode = opcode::write::<Time>(GROUP, 7);
const READ_TIME: Opcode = opcode::read::<Time>(GROUP, 9);
const SET_TIME: Opcode = opcode::write::<Time>(GROUP, 10);
const SET_RATE: Opcode = opcode::write::<usize>(GROUP, 12);

/// The low byte of what `read` returns. The rest counts the interrupts.
const IRQ: u8 = 0x80;
const PERIODIC: u8 = 0x40;
const ALARM: u8 = 0x20;
const UPDATE: u8 = 0x10;

struct Rtc(File);

impl Rtc {
    fn switch<const OPCODE: Opcode>(&self) {
        // SAFETY: the opcodes that switch interrupts take no argument.
        unsafe { ioctl::ioctl(&self.0, NoArg::<OPCODE>::new()) }.unwrap();
    }

    fn set<const OPCODE: Opcode>(&self, time: Time) {
        // SAFETY: the opcodes that set a time read one `struct rtc_time`.
        unsafe { ioctl::ioctl(&self.0, Setter::<OPCODE, Time>::new(time)) }.unwrap();
    }

    fn time(&self) -> Time {
        // SAFETY: this opcode fills one `struct rtc_time`.
        unsafe { ioctl::ioctl(&self.0, Getter::<READ_TIME, Time>::new()) }.unwrap()
    }

    fn set_rate(&self, hertz: usize) {
        // SAFETY: this opcode takes the rate by value.
        unsafe { ioctl::ioctl(&self.0, IntegerSetter::<SET_RATE>::new_usize(hertz)) }.unwrap();
    }

    /// Blocks until an interrupt with `flag` has come.
    fn wait(&self, flag: u8) {
        let mut data = [0; 8];
        (&self.0).read_exact(&mut data).unwrap();
        let (flags, count) = (data[0], u64::from_le_bytes(data) >> 8);
        assert_eq!(flags & (IRQ | flag), IRQ | flag);
        assert!(count > 0);
    }
}

fn main() {
    let rtc = Rtc(File::open("/dev/rtc0").unwrap());

    let end_of_february_28 = [59, 59, 23, 28, 1, 2032 - 1900, 0, 0, 0];
    rtc.set::<SET_TIME>(end_of_february_28);
    rtc.switch::<UPDATES_ON>();
    rtc.wait(UPDATE);
    rtc.switch::<UPDATES_OFF>();
    assert_eq!(rtc.time()[2..6], [0, 29, 1, 2032 - 1900], "a leap day");

    let mut alarm = [0, 0, 12, 29, 1, 2032 - 1900, 0, 0, 0];
    rtc.set::<SET_TIME>(alarm);
    alarm[0] = 3;
    rtc.set::<SET_ALARM>(alarm);
    rtc.switch::<ALARM_ON>();
    rtc.wait(ALARM);
    rtc.switch::<ALARM_OFF>();
    assert!(rtc.time()[0] >= alarm[0], "the alarm came early");

    rtc.set_rate(64);
    rtc.switch::<PERIODIC_ON>();
    (0..8).for_each(|_| rtc.wait(PERIODIC));
    rtc.switch::<PERIODIC_OFF>();
    println!("rtc-check: time, update, alarm and periodic interrupts work");
}
