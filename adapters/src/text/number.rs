//! How bytes make a number: the value of a rule's `number`.

use std::fmt;
use std::ops::RangeInclusive;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Unsigned,
    Signed,
    Float,
}

#[derive(Clone, Copy)]
pub(crate) struct NumberType {
    kind: Kind,
    bytes: usize,
    is_little_endian: bool,
}

impl NumberType {
    /// Reads `u8`, `i16le`, `f32be` and so on. Above one byte, the order must be given.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let name = name.trim().to_lowercase();
        let (kind, rest) = match name.split_at_checked(1)? {
            ("u", rest) => (Kind::Unsigned, rest),
            ("i", rest) => (Kind::Signed, rest),
            ("f", rest) => (Kind::Float, rest),
            _ => return None,
        };
        let bits = rest.strip_suffix("le").or(rest.strip_suffix("be")).or((rest == "8").then_some(rest))?;
        let sizes: &[usize] = if kind == Kind::Float { &[4, 8] } else { &[1, 2, 3, 4, 6, 8] };
        let bytes = *sizes.iter().find(|size| (*size * 8).to_string() == bits)?;
        Some(Self { kind, bytes, is_little_endian: rest.ends_with("le") })
    }

    /// The signed type that a rule without `number` may have meant for so many bytes.
    pub(crate) fn signed(bytes: usize) -> Option<Self> {
        [1, 2, 4].contains(&bytes).then_some(Self { kind: Kind::Signed, bytes, is_little_endian: false })
    }

    pub(crate) fn range(self) -> RangeInclusive<f64> {
        let count = 256f64.powi(self.bytes as i32);
        match self.kind {
            Kind::Unsigned => 0.0..=count - 1.0,
            Kind::Signed => -count / 2.0..=count / 2.0 - 1.0,
            Kind::Float => f64::NEG_INFINITY..=f64::INFINITY,
        }
    }

    /// `None` for a wrong count of bytes, and for NaN.
    pub(crate) fn read(self, bytes: &[u8]) -> Option<f64> {
        if bytes.len() != self.bytes {
            return None;
        }
        let shift_in = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = match self.is_little_endian {
            true => bytes.iter().rev().fold(0, shift_in),
            false => bytes.iter().fold(0, shift_in),
        };
        let unused = 64 - 8 * self.bytes;
        let value = match self.kind {
            Kind::Unsigned => bits as f64,
            Kind::Signed => ((bits << unused).cast_signed() >> unused) as f64,
            Kind::Float if self.bytes == 4 => f32::from_bits(bits as u32).into(),
            Kind::Float => f64::from_bits(bits),
        };
        (!value.is_nan()).then_some(value)
    }
}

impl fmt::Display for NumberType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = match self.kind {
            Kind::Unsigned => 'u',
            Kind::Signed => 'i',
            Kind::Float => 'f',
        };
        let order = match (self.bytes, self.is_little_endian) {
            (1, _) => "",
            (_, true) => "le",
            (_, false) => "be",
        };
        write!(formatter, "{letter}{}{order}", 8 * self.bytes)
    }
}
