//! Collects the bytes of a binary frame, and checks them.

use super::pattern::spaced_hex;
use super::protocol::Protocol;
use crate::lines::MAX_LINE_BYTES;

const XON: u8 = 0x11;
const XOFF: u8 = 0x13;

/// With `PARMRK`, the driver delivers a damaged byte X as `ff 00 X`, and a sound `ff` as `ff ff`.
#[derive(Clone, Copy, Default)]
enum Mark {
    #[default]
    Outside,
    Begun,
    Damaged,
}

#[derive(Default)]
pub(crate) struct Frame {
    bytes: Vec<u8>,
    mark: Mark,
    has_parity_error: bool,
}

impl Frame {
    /// Adds a byte from a driver that marks parity errors, or from one that does not.
    pub(crate) fn push(&mut self, byte: u8, is_marked: bool) {
        self.mark = match (self.mark, byte) {
            (Mark::Outside, 0xff) if is_marked => Mark::Begun,
            (Mark::Begun, 0) => Mark::Damaged,
            (mark, _) => {
                self.has_parity_error |= matches!(mark, Mark::Damaged);
                self.bytes.push(byte);
                Mark::Outside
            }
        };
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes.len() > MAX_LINE_BYTES
    }

    /// Takes `echo` off the front, if it is there.
    pub(crate) fn strip_echo(&mut self, echo: &[u8]) -> bool {
        let is_there = self.bytes.starts_with(echo);
        self.bytes.drain(..if is_there { echo.len() } else { 0 });
        is_there
    }

    /// Empties the frame. Returns its data in hex, or why it cannot be trusted. `request` is the latest that
    /// was sent.
    pub(crate) fn take(&mut self, protocol: &Protocol, request: &[u8]) -> Result<String, String> {
        let (bytes, has_parity_error) = (self.bytes.split_off(0), std::mem::take(&mut self.has_parity_error));
        let data = protocol.checksum.map_or(Some(&bytes[..]), |checksum| checksum.strip(&bytes));
        let cause = if bytes.len() > MAX_LINE_BYTES {
            &format!("is longer than the limit of {MAX_LINE_BYTES} bytes")
        } else if has_parity_error {
            "holds a byte with a parity error; check `baud`, `framing` and the cable"
        } else if protocol.has_ambiguous_flow_control && (bytes.contains(&XON) || bytes.contains(&XOFF)) {
            r#"holds 11 or 13, which may be data or XON/XOFF; write `flow_control = "none"` for binary data"#
        } else if let Some(data) = data {
            return Ok(spaced_hex(data));
        } else if !request.is_empty() && bytes.starts_with(request) {
            "begins with the request, as on a two-wire adapter; write `echo = true`"
        } else {
            "has a wrong checksum; check `baud` and `framing`, and raise `silence` if the frame was cut"
        };
        Err(format!("the frame \"{:.80}\" {cause}", spaced_hex(&bytes)))
    }
}
