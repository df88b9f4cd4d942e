//! The client's side of Telnet and its com port option (RFC 854 and RFC 2217), without I/O.

use tokio_serial::{FlowControl, Parity};

use super::settings::{ControlLine, Settings};

const IAC: u8 = 255;
const DONT: u8 = 254;
const DO: u8 = 253;
const WONT: u8 = 252;
const WILL: u8 = 251;
const BEGIN: u8 = 250;
const END: u8 = 240;

const BINARY: u8 = 0;
const SUPPRESS_GO_AHEAD: u8 = 3;
const COM_PORT: u8 = 44;

const SIGNATURE: u8 = 0;
const SET_BAUD: u8 = 1;
const SET_DATA_BITS: u8 = 2;
const SET_PARITY: u8 = 3;
const SET_STOP_BITS: u8 = 4;
const SET_CONTROL: u8 = 5;
/// The values of `SET_CONTROL` from this one on are about DTR and RTS.
const FIRST_LEVEL: u8 = 7;
/// The server answers a command with this added to its code, and with the value that is now in force.
const ANSWER: u8 = 100;
/// A clock divider seldom gives a baud rate exactly, and a UART tolerates an error of this many percent.
const BAUD_TOLERANCE_PERCENT: u64 = 3;
/// Longer than any answer that is read here.
const MAX_PARAMETER_BYTES: usize = 16;

#[derive(Clone, Copy)]
enum State {
    Data,
    Command,
    Option { verb: u8 },
    Parameters,
    ParametersCommand,
}

pub(crate) struct Telnet {
    state: State,
    /// What waits to be sent to the server.
    pub(crate) outbox: Vec<u8>,
    /// Whether the server takes the com port option, once it has said.
    pub(crate) has_com_port: Option<bool>,
    /// Which setting the server has not taken, and the remedy.
    pub(crate) refusal: Option<String>,
    /// The commands that the server has not answered, each with its first byte.
    unanswered: Vec<(u8, u8)>,
    /// ser2net answers every command that it can apply. Other servers, such as esptool's, may act without a word.
    pub(crate) is_ser2net: bool,
    settings: Option<Settings>,
    parameters: Vec<u8>,
    /// Outside binary mode, a NUL follows each bare CR.
    pads_what_it_sends: bool,
    expects_padding: bool,
    follows_return: bool,
}

/// Whether `bytes` begin with the negotiation of an option.
pub(crate) fn is_negotiation(bytes: &[u8]) -> bool {
    matches!(bytes, [IAC, WILL..=DONT, ..=COM_PORT, ..])
}

fn parity_code(parity: Parity) -> u8 {
    match parity {
        Parity::None => 1,
        Parity::Odd => 2,
        Parity::Even => 3,
    }
}

impl Telnet {
    pub(crate) fn new(offers_com_port: bool) -> Self {
        let mut outbox =
            [BINARY, SUPPRESS_GO_AHEAD].map(|option| [IAC, WILL, option, IAC, DO, option]).concat();
        if offers_com_port {
            outbox.extend([IAC, WILL, COM_PORT]);
        }
        Self {
            state: State::Data,
            outbox,
            has_com_port: None,
            refusal: None,
            unanswered: Vec::new(),
            is_ser2net: false,
            settings: None,
            parameters: Vec::new(),
            pads_what_it_sends: false,
            expects_padding: false,
            follows_return: false,
        }
    }

    pub(crate) fn send(&mut self, data: &[u8]) {
        for (index, &byte) in data.iter().enumerate() {
            self.push_escaped(byte);
            if self.pads_what_it_sends && byte == b'\r' && data.get(index + 1) != Some(&b'\n') {
                self.outbox.push(0);
            }
        }
    }

    fn push_escaped(&mut self, byte: u8) {
        self.outbox.extend(std::iter::repeat_n(byte, if byte == IAC { 2 } else { 1 }));
    }

    pub(crate) fn configure(&mut self, settings: Settings) {
        self.settings = Some(settings);
        let flow_control = match settings.flow_control {
            FlowControl::None => 1,
            FlowControl::Software => 2,
            FlowControl::Hardware => 3,
        };
        self.command(SIGNATURE, &[]);
        self.command(SET_BAUD, &settings.baud.to_be_bytes());
        self.command(SET_DATA_BITS, &[settings.data_bits.into()]);
        self.command(SET_PARITY, &[parity_code(settings.parity)]);
        self.command(SET_STOP_BITS, &[settings.stop_bits.into()]);
        self.command(SET_CONTROL, &[flow_control]);
    }

    pub(crate) fn set(&mut self, line: ControlLine, asserted: bool) {
        let on = match line {
            ControlLine::Dtr => 8,
            ControlLine::Rts => 11,
        };
        self.command(SET_CONTROL, &[if asserted { on } else { on + 1 }]);
    }

    /// Whether the server has answered every command for DTR and RTS.
    pub(crate) fn has_confirmed_levels(&self) -> bool {
        self.unanswered.iter().all(|&(command, value)| command != SET_CONTROL || value < FIRST_LEVEL)
    }

    /// The key of a setting that the server has not answered.
    pub(crate) fn unconfirmed_key(&self) -> Option<&'static str> {
        self.unanswered.iter().find_map(|&(command, value)| match command {
            SET_BAUD => Some("baud"),
            SET_CONTROL => (value < FIRST_LEVEL).then_some("flow_control"),
            _ => Some("framing"),
        })
    }

    fn command(&mut self, command: u8, value: &[u8]) {
        let sent = value.first().map(|&first| (command, first));
        self.unanswered.extend(sent.filter(|sent| !self.unanswered.contains(sent)));
        self.outbox.extend([IAC, BEGIN, COM_PORT, command]);
        value.iter().for_each(|&byte| self.push_escaped(byte));
        self.outbox.extend([IAC, END]);
    }

    /// Moves the board's own bytes to the front of `bytes`, and counts them.
    pub(crate) fn receive(&mut self, bytes: &mut [u8]) -> usize {
        let mut kept = 0;
        for index in 0..bytes.len() {
            let byte = bytes[index];
            self.state = match (self.state, byte) {
                (State::Data, IAC) => State::Command,
                (State::Data, _) | (State::Command, IAC) => {
                    bytes[kept] = byte;
                    kept += usize::from(!(self.expects_padding && self.follows_return && byte == 0));
                    self.follows_return = byte == b'\r';
                    State::Data
                }
                (State::Command, WILL..=DONT) => State::Option { verb: byte },
                (State::Command, BEGIN) => State::Parameters,
                (State::Command, _) => State::Data,
                (State::ParametersCommand, END) => {
                    self.check_answer();
                    State::Data
                }
                (State::Option { verb }, option) => {
                    self.negotiate(verb, option);
                    State::Data
                }
                (State::Parameters, IAC) => State::ParametersCommand,
                (State::Parameters | State::ParametersCommand, _) => {
                    self.parameters.extend((self.parameters.len() < MAX_PARAMETER_BYTES).then_some(byte));
                    State::Parameters
                }
            };
        }
        kept
    }

    /// Checks the server's answer to a setting. Another value than the one sent is a refusal, except 0, which
    /// means "unknown".
    fn check_answer(&mut self) {
        let parameters = std::mem::take(&mut self.parameters);
        let (Some(settings), [COM_PORT, code, value @ ..]) = (self.settings, &parameters[..]) else { return };
        let command = code.wrapping_sub(ANSWER);
        let is_level = |value: &u8| command == SET_CONTROL && *value >= FIRST_LEVEL;
        self.unanswered.retain(|(sent, first)| {
            *sent != command || is_level(first) != value.first().is_some_and(is_level)
        });
        self.is_ser2net |= command == SIGNATURE && value.starts_with(b"ser2net");
        let framing = |name: &str, wanted: u8, given: u8| {
            (given != wanted).then(|| format!("the server refuses the {name}; change `framing`"))
        };
        let refusal = match (command, value) {
            (SET_BAUD, &[a, b, c, d, ..]) => {
                let (wanted, given) = (settings.baud, u32::from_be_bytes([a, b, c, d]));
                let is_near =
                    100 * u64::from(wanted.abs_diff(given)) <= BAUD_TOLERANCE_PERCENT * u64::from(wanted);
                (given != 0 && !is_near).then(|| {
                    format!(
                        "the server refuses {wanted} baud and stays at {given}; write `baud = {given}`, or change the server"
                    )
                })
            }
            (SET_DATA_BITS, &[given @ 1..=u8::MAX]) => framing("data bits", settings.data_bits.into(), given),
            (SET_PARITY, &[given @ 1..=u8::MAX]) => framing("parity", parity_code(settings.parity), given),
            (SET_STOP_BITS, &[given @ 1..=u8::MAX]) => framing("stop bits", settings.stop_bits.into(), given),
            _ => None,
        };
        self.refusal = self.refusal.take().or(refusal);
    }

    /// The options that we want were all offered at the start, so only refusals are left to send.
    fn negotiate(&mut self, verb: u8, option: u8) {
        match (verb, option) {
            (DO | DONT, COM_PORT) => self.has_com_port = Some(verb == DO),
            (DO | DONT, BINARY) => self.pads_what_it_sends = verb == DONT,
            (_, BINARY) => self.expects_padding = verb == WONT,
            (_, SUPPRESS_GO_AHEAD | COM_PORT) => {}
            (DO, _) => self.outbox.extend([IAC, WONT, option]),
            (WILL, _) => self.outbox.extend([IAC, DONT, option]),
            _ => {}
        }
    }
}
