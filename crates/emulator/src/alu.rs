//! Integer results and the flags that go with them.
//!
//! Sizes are in bytes, and bits beyond an operand's size are ignored. A flag that the manuals leave
//! undefined gets whatever is simplest.

use iced_x86::{ConditionCode, Mnemonic};
use x86_64::registers::rflags::RFlags;

pub(crate) const CARRY: RFlags = RFlags::CARRY_FLAG;
pub(crate) const ZERO: RFlags = RFlags::ZERO_FLAG;
pub(crate) const OVERFLOW: RFlags = RFlags::OVERFLOW_FLAG;

#[inline]
pub(crate) fn mask(size: usize) -> u64 {
    u64::MAX >> (u64::BITS - bits(size))
}

#[inline]
pub(crate) fn sign_extend(value: u64, size: usize) -> u64 {
    let unused = u64::BITS - bits(size);
    ((value << unused) as i64 >> unused) as u64
}

#[inline]
pub(crate) fn bits(size: usize) -> u32 {
    size as u32 * u8::BITS
}

/// Arithmetic of one size on one set of flags.
pub(crate) struct Alu<'a> {
    pub size: usize,
    pub flags: &'a mut RFlags,
}

impl Alu<'_> {
    pub fn add(&mut self, left: u64, right: u64, carry: bool) -> u64 {
        let sum = left.wrapping_add(right).wrapping_add(carry.into());
        self.with_carries(sum, left & right | (left | right) & !sum)
    }

    pub fn subtract(&mut self, left: u64, right: u64, borrow: bool) -> u64 {
        let difference = left.wrapping_sub(right).wrapping_sub(borrow.into());
        self.with_carries(difference, !left & right | (!left | right) & difference)
    }

    /// Sets the flags for the result of a logical operation.
    pub fn logical(&mut self, result: u64) -> u64 {
        self.with_carries(result, 0)
    }

    /// `carries` has a bit for each position that carries into, or borrows from, the next.
    fn with_carries(&mut self, result: u64, carries: u64) -> u64 {
        let result = result & mask(self.size);
        let (carry, into_sign) = (self.sign(carries), self.sign(carries << 1));
        let (sign, even) = (self.sign(result), (result as u8).count_ones() & 1 == 0);
        self.flags.set(CARRY, carry);
        self.flags.set(OVERFLOW, carry != into_sign);
        self.flags.set(RFlags::AUXILIARY_CARRY_FLAG, carries & 1 << 3 != 0);
        self.flags.set(ZERO, result == 0);
        self.flags.set(RFlags::SIGN_FLAG, sign);
        self.flags.set(RFlags::PARITY_FLAG, even);
        result
    }

    /// Any shift or rotation, a bit at a time. SHLD and SHRD take their bits from `filler`.
    pub fn shift(&mut self, operation: Mnemonic, mut value: u64, filler: u64, count: u64) -> u64 {
        use Mnemonic::{Rcl, Rcr, Rol, Ror, Sal, Sar, Shl, Shld, Shrd};
        let count = count as u32 % bits(self.size).max(u32::BITS);
        let (mut carry, mut overflow) = (self.flags.contains(CARRY), false);
        for step in 0..count {
            let (top, bottom) = (self.sign(value), value & 1 != 0);
            let incoming = u64::from(match operation {
                Rol | Sar => top,
                Ror => bottom,
                Rcl | Rcr => carry,
                Shld => self.sign(filler << step),
                Shrd => filler >> step & 1 != 0,
                _ => false,
            });
            (value, carry) = match operation {
                Shl | Sal | Shld | Rol | Rcl => ((value << 1 | incoming) & mask(self.size), top),
                _ => (value >> 1 | incoming << (bits(self.size) - 1), bottom),
            };
            overflow = self.sign(value) != top;
        }
        if count != 0 {
            if !matches!(operation, Rol | Ror | Rcl | Rcr) {
                self.logical(value);
            }
            self.flags.set(CARRY, carry);
            self.flags.set(OVERFLOW, overflow);
        }
        value
    }

    /// The low and high halves of the product.
    pub fn multiply(&mut self, left: u64, right: u64, signed: bool) -> (u64, u64) {
        let product = self.widen(left, signed).wrapping_mul(self.widen(right, signed));
        let fits = self.widen(product as u64, signed) == product;
        self.flags.set(CARRY | OVERFLOW, !fits);
        (product as u64, (product >> bits(self.size)) as u64)
    }

    /// The quotient and the remainder, unless the quotient does not fit.
    pub fn divide(&self, low: u64, high: u64, divisor: u64, signed: bool) -> Option<(u64, u64)> {
        let dividend = self.widen(high, signed) << bits(self.size) | self.widen(low, false);
        let divisor = self.widen(divisor, signed);
        let quotient = if signed {
            (dividend as i128).checked_div(divisor as i128)? as u128
        } else {
            dividend.checked_div(divisor)?
        };
        let remainder = dividend.wrapping_sub(quotient.wrapping_mul(divisor));
        (self.widen(quotient as u64, signed) == quotient)
            .then_some((quotient as u64, remainder as u64))
    }

    fn widen(&self, value: u64, signed: bool) -> u128 {
        if signed {
            sign_extend(value, self.size) as i64 as u128
        } else {
            (value & mask(self.size)).into()
        }
    }

    fn sign(&self, value: u64) -> bool {
        value >> (bits(self.size) - 1) & 1 != 0
    }
}

/// Whether the condition of a SETcc or CMOVcc holds.
pub(crate) fn holds(condition: ConditionCode, flags: RFlags) -> bool {
    use ConditionCode as Is;
    let less = flags.contains(RFlags::SIGN_FLAG) != flags.contains(OVERFLOW);
    let positive_form = match condition {
        Is::o | Is::no => flags.contains(OVERFLOW),
        Is::b | Is::ae => flags.contains(CARRY),
        Is::e | Is::ne => flags.contains(ZERO),
        Is::be | Is::a => flags.intersects(CARRY | ZERO),
        Is::s | Is::ns => flags.contains(RFlags::SIGN_FLAG),
        Is::p | Is::np => flags.contains(RFlags::PARITY_FLAG),
        Is::l | Is::ge => less,
        _ => less || flags.contains(ZERO),
    };
    let negated =
        matches!(condition, Is::no | Is::ae | Is::ne | Is::a | Is::ns | Is::np | Is::ge | Is::g);
    positive_form != negated
}
