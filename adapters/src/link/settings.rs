//! Baud rate, framing, flow control and the control lines.

use std::fmt;
use std::time::Duration;

use tokio_serial::{DataBits, FlowControl, Parity, StopBits};

use crate::spec_error::SpecError;

const DEFAULT_BAUD: u32 = 115_200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ControlLine {
    Dtr,
    Rts,
}

impl fmt::Display for ControlLine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Dtr { "DTR" } else { "RTS" })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) baud: u32,
    /// Whether the spec gives `baud`.
    is_baud_given: bool,
    pub(crate) data_bits: DataBits,
    pub(crate) parity: Parity,
    pub(crate) stop_bits: StopBits,
    pub(crate) flow_control: FlowControl,
    /// The levels of the two lines while the port is open. `None` leaves them to the driver.
    pub(crate) dtr: Option<bool>,
    pub(crate) rts: Option<bool>,
    pub(crate) char_delay: Duration,
    /// Whether the driver must mark bytes with a parity error. Text needs no mark: there, such a byte shows
    /// as noise.
    pub(crate) marks_parity_errors: bool,
    /// Whether the spec asks for XON/XOFF on a line whose data may hold those two bytes.
    pub(crate) has_ambiguous_flow_control: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self::new(None, None, None).expect("the defaults are valid")
    }
}

impl Settings {
    pub(crate) fn new(
        baud: Option<u32>,
        framing: Option<&str>,
        flow_control: Option<&str>,
    ) -> Result<Self, SpecError> {
        let (baud, is_baud_given) = (baud.unwrap_or(DEFAULT_BAUD), baud.is_some());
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
        Ok(Self {
            baud,
            is_baud_given,
            data_bits,
            parity,
            stop_bits,
            flow_control,
            dtr: None,
            rts: None,
            char_delay: Duration::ZERO,
            marks_parity_errors: false,
            has_ambiguous_flow_control: false,
        })
    }

    /// These settings with a console's own `baud`, unless the spec gives one.
    pub(crate) fn or_baud(self, baud: Option<u32>) -> Self {
        Self { baud: baud.filter(|_| !self.is_baud_given).unwrap_or(self.baud), ..self }
    }

    /// These settings, adjusted for frames that may hold any byte.
    pub(crate) fn for_binary_data(self) -> Self {
        // The driver would take XON and XOFF out of the data unseen. The framer refuses them instead.
        let is_software = self.flow_control == FlowControl::Software;
        let flow_control = if is_software { FlowControl::None } else { self.flow_control };
        let marks_parity_errors = self.parity != Parity::None;
        Self { flow_control, marks_parity_errors, has_ambiguous_flow_control: is_software, ..self }
    }

    pub(crate) fn with_char_delay(self, char_delay: Duration) -> Self {
        Self { char_delay, ..self }
    }

    /// How long a byte takes on the line, with its start bit and at most three more.
    pub(crate) fn byte_time(self) -> Duration {
        Duration::from_secs(u64::from(u8::from(self.data_bits)) + 4) / self.baud
    }

    /// An upper bound on the time to send this many bytes with `char_delay`. It allows for timers that fire
    /// late.
    pub(crate) fn sending_time(self, bytes: usize) -> Duration {
        const LATENESS: Duration = Duration::from_millis(5);
        if self.char_delay.is_zero() {
            return Duration::ZERO;
        }
        (self.char_delay + self.byte_time() + LATENESS).saturating_mul(bytes.try_into().unwrap_or(u32::MAX))
    }

    /// The levels that the spec gives.
    pub(crate) fn levels(self) -> impl Iterator<Item = (ControlLine, bool)> {
        // RTS goes first: the usual circuit on ESP boards resets while RTS alone is asserted.
        let lines = [(ControlLine::Rts, self.rts), (ControlLine::Dtr, self.dtr)];
        lines.into_iter().filter_map(|(line, level)| Some((line, level?)))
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
