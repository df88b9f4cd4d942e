//! The checksum at the end of a binary frame.

use crc::{CRC_16_MODBUS, Crc};

use crate::spec_error::SpecError;

static MODBUS: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

#[derive(Clone, Copy)]
pub(crate) enum Checksum {
    /// CRC-16 of Modbus RTU, low byte first.
    Modbus,
}

impl Checksum {
    pub(crate) fn parse(name: &str) -> Result<Self, SpecError> {
        if name.trim().eq_ignore_ascii_case("modbus") {
            return Ok(Self::Modbus);
        }
        let remedy = r#"write "modbus", or remove the key and put the checksum into each `hex`"#;
        Err(SpecError::new("checksum", format!("{name:?} is unknown; {remedy}")))
    }

    pub(crate) fn append(self, frame: &mut Vec<u8>) {
        frame.extend(MODBUS.checksum(frame).to_le_bytes());
    }

    /// The frame without its checksum, if that is right.
    pub(crate) fn strip(self, frame: &[u8]) -> Option<&[u8]> {
        let (data, sum) = frame.split_last_chunk()?;
        (!data.is_empty() && MODBUS.checksum(data).to_le_bytes() == *sum).then_some(data)
    }
}
