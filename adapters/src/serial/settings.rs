//! Baud rate, framing and flow control.

use tokio_serial::{DataBits, FlowControl, Parity, StopBits};

use crate::blueprint::SpecError;

const DEFAULT_BAUD: u32 = 115_200;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) baud: u32,
    pub(super) data_bits: DataBits,
    pub(super) parity: Parity,
    pub(super) stop_bits: StopBits,
    pub(super) flow_control: FlowControl,
}

impl Settings {
    pub(super) fn new(
        baud: Option<u32>,
        framing: Option<&str>,
        flow_control: Option<&str>,
    ) -> Result<Self, SpecError> {
        let baud = baud.unwrap_or(DEFAULT_BAUD);
        if baud == 0 {
            return Err(SpecError::new("baud", "must be above zero, like 115200"));
        }
        let framing = framing.unwrap_or("8N1");
        let (data_bits, parity, stop_bits) = parse_framing(framing).ok_or_else(|| {
            let remedy = r#"write data bits (5 to 8), parity (N, E or O) and stop bits (1 or 2), like "8N1""#;
            SpecError::new("framing", format!("{framing:?} is no framing; {remedy}"))
        })?;
        let flow_control = match flow_control.unwrap_or("none").to_lowercase().as_str() {
            "none" => FlowControl::None,
            "hardware" => FlowControl::Hardware,
            "software" => FlowControl::Software,
            other => {
                let message = format!(r#"{other:?} is unknown; write "none", "hardware" or "software""#);
                return Err(SpecError::new("flow_control", message));
            }
        };
        Ok(Self { baud, data_bits, parity, stop_bits, flow_control })
    }
}

fn parse_framing(text: &str) -> Option<(DataBits, Parity, StopBits)> {
    let [data, parity, stop] = *text.trim().replace('-', "").as_bytes() else { return None };
    let parity = match parity.to_ascii_uppercase() {
        b'N' => Parity::None,
        b'E' => Parity::Even,
        b'O' => Parity::Odd,
        _ => return None,
    };
    Some((data.checked_sub(b'0')?.try_into().ok()?, parity, stop.checked_sub(b'0')?.try_into().ok()?))
}
