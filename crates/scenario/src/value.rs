//! Values that people write as text and the encoding keeps as numbers.

use alloc::string::String;
use core::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Text that is not the value that was expected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("{0:?} is not a size such as \"256M\", \"4K\" or \"1.5G\"")]
    Size(String),
    #[error("{0:?} is not a PCI address such as \"00:1f.6\" (bus:device.function, in hex)")]
    Bdf(String),
    #[error("{0:?} is not a UUID such as \"d2795438-25d6-11e8-864e-cb7a18b34643\"")]
    Uuid(String),
}

/// A number of bytes. Every unit is a power of 1024, however it is spelt.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl Size {
    pub const PAGE: Self = Self(4096);
    const UNITS: [(char, u32); 4] = [('T', 40), ('G', 30), ('M', 20), ('K', 10)];

    pub const fn mib(count: u64) -> Self {
        Self(count.saturating_mul(1 << 20))
    }

    fn parse(text: &str) -> Option<u64> {
        let text = text.trim().replace('_', "").to_ascii_uppercase();
        if let Some(hex) = text.strip_prefix("0X") {
            return u64::from_str_radix(hex, 16).ok();
        }
        let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let shift = match &text[number.len()..] {
            "" | "B" => 0,
            unit => Self::UNITS.iter().find_map(|&(letter, shift)| {
                matches!(unit.strip_prefix(letter)?, "" | "B" | "I" | "IB").then_some(shift)
            })?,
        };
        let number = number.trim_end();
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
        let scaled = u128::from([whole, fraction].concat().parse::<u64>().ok()?) << shift;
        u64::try_from(scaled / scale).ok().filter(|_| scaled % scale == 0)
    }
}

impl FromStr for Size {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        Self::parse(text).map(Self).ok_or_else(|| ValueError::Size(text.into()))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let divides = |unit: &(char, u32)| self.0 != 0 && self.0.trailing_zeros() >= unit.1;
        match Self::UNITS.into_iter().find(divides) {
            Some((letter, shift)) => write!(f, "{}{letter}", self.0 >> shift),
            None => write!(f, "{}", self.0),
        }
    }
}

/// The address of a PCI function in segment 0, laid out as a requester ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bdf(pub u16);

impl Bdf {
    pub const fn new(bus: u8, device: u8, function: u8) -> Self {
        Self(u16::from_be_bytes([bus, device << 3 | function & 7]))
    }

    pub const fn bus(self) -> u8 {
        self.0.to_be_bytes()[0]
    }

    pub const fn device(self) -> u8 {
        self.0.to_be_bytes()[1] >> 3
    }

    pub const fn function(self) -> u8 {
        self.0.to_be_bytes()[1] & 7
    }

    fn parse(text: &str) -> Option<Self> {
        let (bus, rest) = text.strip_prefix("0000:").unwrap_or(text).split_once(':')?;
        let (device, function) = rest.split_once('.')?;
        let hex = |digits, max| u8::from_str_radix(digits, 16).ok().filter(|&n| n <= max);
        Some(Self::new(hex(bus, 0xff)?, hex(device, 0x1f)?, hex(function, 7)?))
    }
}

impl FromStr for Bdf {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        Self::parse(text.trim()).ok_or_else(|| ValueError::Bdf(text.into()))
    }
}

impl fmt::Display for Bdf {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:02x}:{:02x}.{}", self.bus(), self.device(), self.function())
    }
}

/// A UUID, in the byte order of its text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uuid(pub [u8; 16]);

impl FromStr for Uuid {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let digits = text.trim().replace('-', "");
        match u128::from_str_radix(&digits, 16) {
            Ok(number) if digits.len() == 32 => Ok(Self(number.to_be_bytes())),
            _ => Err(ValueError::Uuid(text.into())),
        }
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, byte)| {
            let dash = if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" };
            write!(f, "{dash}{byte:02x}")
        })
    }
}

/// Accepts a string or a bare integer, as text.
struct Text;

impl de::Visitor<'_> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(alloc::format!("{number}"))
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(alloc::format!("{number}"))
    }
}

macro_rules! written_as_text {
    ($name:ident, $schema:tt) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                if to.is_human_readable() { to.collect_str(self) } else { self.0.serialize(to) }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                if from.is_human_readable() {
                    from.deserialize_any(Text)?.parse().map_err(de::Error::custom)
                } else {
                    Deserialize::deserialize(from).map(Self)
                }
            }
        }

        #[cfg(feature = "schema")]
        impl schemars::JsonSchema for $name {
            fn schema_name() -> alloc::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}

written_as_text!(Size, { "type": ["string", "integer"], "format": "size", "examples": ["2M", "256M"] });
written_as_text!(Bdf, { "type": "string", "format": "bdf", "examples": ["00:03.0"] });
written_as_text!(Uuid, { "type": "string", "format": "uuid" });
