//! One 8259A, in 8086 mode.

const ICW1: u8 = 1 << 4;
const ICW1_NEEDS_ICW4: u8 = 1 << 0;
const ICW1_SINGLE: u8 = 1 << 1;
const ICW2_VECTOR_BASE: u8 = 0xf8;
const ICW4_AUTO_EOI: u8 = 1 << 1;
const ICW4_SPECIAL_FULLY_NESTED: u8 = 1 << 4;

const OCW2_INPUT: u8 = 0b111;
const OCW2_EOI: u8 = 1 << 5;
const OCW2_SPECIFIC: u8 = 1 << 6;
const OCW2_ROTATE: u8 = 1 << 7;

const OCW3: u8 = 1 << 3;
const OCW3_IN_SERVICE: u8 = 1 << 0;
const OCW3_SELECT_REGISTER: u8 = 1 << 1;
const OCW3_POLL: u8 = 1 << 2;
const OCW3_SPECIAL_MASK: u8 = 1 << 5;
const OCW3_SELECT_MASK_MODE: u8 = 1 << 6;

const POLL_FOUND: u8 = 1 << 7;
const INPUTS: u8 = 8;
/// What an acknowledgement gives when the request has gone away.
const SPURIOUS_INPUT: u8 = 7;

/// What the next write to the data port is.
#[derive(Clone, Copy, Default)]
enum Expect {
    #[default]
    Mask,
    Icw2,
    Icw3,
    Icw4,
}

#[derive(Default)]
pub(super) struct Chip {
    /// The inputs that the chipset's ELCR makes level-triggered.
    pub level_triggered: u8,
    /// The inputs that have a slave behind them.
    cascade: u8,
    asserted: u8,
    edges: u8,
    in_service: u8,
    mask: u8,
    vector_base: u8,
    /// The input that has the highest priority.
    first: u8,
    icw1: u8,
    icw4: u8,
    expect: Expect,
    rotate_on_auto_eoi: bool,
    special_mask: bool,
    read_in_service: bool,
    polled: bool,
}

impl Chip {
    /// A chip that firmware has set up, with every input masked but the cascade and `open`.
    pub fn new(vector_base: u8, cascade: u8, open: u8) -> Self {
        Self { vector_base, cascade, mask: !(cascade | open), ..Self::default() }
    }

    pub fn set_input(&mut self, input: u8, asserted: bool) {
        let bit = 1 << input;
        if asserted {
            self.edges |= bit & !self.asserted & !self.follows_level();
            self.asserted |= bit;
        } else {
            self.asserted &= !bit;
        }
    }

    fn follows_level(&self) -> u8 {
        self.level_triggered | self.cascade
    }

    fn requests(&self) -> u8 {
        self.asserted & self.follows_level() | self.edges & !self.follows_level()
    }

    /// The input among `inputs` that has the highest priority.
    fn most_urgent(&self, inputs: u8) -> Option<u8> {
        let rank = inputs.rotate_right(self.first.into()).trailing_zeros() as u8;
        (inputs != 0).then_some((rank + self.first) % INPUTS)
    }

    /// The inputs in service that hold back those of lower priority.
    fn nested(&self) -> u8 {
        if self.special_mask { self.in_service & !self.mask } else { self.in_service }
    }

    /// The input that the chip asks the CPU to serve.
    pub fn pending(&self) -> Option<u8> {
        let (requests, nested) = (self.requests() & !self.mask, self.nested());
        let reentrant = if self.icw4 & ICW4_SPECIAL_FULLY_NESTED != 0 { self.cascade } else { 0 };
        let ready = requests & (!nested | reentrant);
        self.most_urgent(requests | nested).filter(|input| ready & 1 << input != 0)
    }

    /// Puts the pending input in service.
    pub fn acknowledge(&mut self) -> Option<u8> {
        let input = self.pending()?;
        self.edges &= !(1 << input);
        if self.icw4 & ICW4_AUTO_EOI == 0 {
            self.in_service |= 1 << input;
        } else if self.rotate_on_auto_eoi {
            self.make_last(input);
        }
        Some(input)
    }

    pub fn vector(&self, input: Option<u8>) -> u8 {
        self.vector_base | input.unwrap_or(SPURIOUS_INPUT)
    }

    fn make_last(&mut self, input: u8) {
        self.first = (input + 1) % INPUTS;
    }

    pub fn read(&mut self, data_port: bool) -> u8 {
        if core::mem::take(&mut self.polled) {
            self.acknowledge().map_or(0, |input| POLL_FOUND | input)
        } else if data_port {
            self.mask
        } else if self.read_in_service {
            self.in_service
        } else {
            self.requests()
        }
    }

    pub fn write(&mut self, data_port: bool, value: u8) {
        if data_port {
            self.write_data(value);
        } else if value & ICW1 != 0 {
            let Self { level_triggered, cascade, asserted, .. } = *self;
            *self = Self {
                level_triggered,
                cascade,
                asserted,
                icw1: value,
                expect: Expect::Icw2,
                ..Self::default()
            };
        } else if value & OCW3 != 0 {
            self.write_ocw3(value);
        } else {
            self.write_ocw2(value);
        }
    }

    fn write_data(&mut self, value: u8) {
        match self.expect {
            Expect::Mask => self.mask = value,
            Expect::Icw2 => self.vector_base = value & ICW2_VECTOR_BASE,
            // The wiring between the two chips is fixed.
            Expect::Icw3 => {}
            Expect::Icw4 => self.icw4 = value,
        }
        self.expect = match self.expect {
            Expect::Icw2 if self.icw1 & ICW1_SINGLE == 0 => Expect::Icw3,
            Expect::Icw2 | Expect::Icw3 if self.icw1 & ICW1_NEEDS_ICW4 != 0 => Expect::Icw4,
            _ => Expect::Mask,
        };
    }

    fn write_ocw2(&mut self, value: u8) {
        let rotate = value & OCW2_ROTATE != 0;
        let input = if value & OCW2_SPECIFIC != 0 {
            Some(value & OCW2_INPUT)
        } else if value & OCW2_EOI != 0 {
            self.most_urgent(self.nested())
        } else {
            self.rotate_on_auto_eoi = rotate;
            None
        };
        let Some(input) = input else { return };
        if value & OCW2_EOI != 0 {
            self.in_service &= !(1 << input);
        }
        if rotate {
            self.make_last(input);
        }
    }

    fn write_ocw3(&mut self, value: u8) {
        self.polled = value & OCW3_POLL != 0;
        if value & OCW3_SELECT_REGISTER != 0 {
            self.read_in_service = value & OCW3_IN_SERVICE != 0;
        }
        if value & OCW3_SELECT_MASK_MODE != 0 {
            self.special_mask = value & OCW3_SPECIAL_MASK != 0;
        }
    }
}
