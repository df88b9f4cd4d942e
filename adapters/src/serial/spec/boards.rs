//! From the keys to the config of each board: where it is, and how it is reset.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::Spec;
use super::reset::{BoardContext, ResetSpec, check_control_lines};
use crate::adapter::MAX_INSTANCES;
use crate::labgrid;
use crate::serial::address::Address;
use crate::serial::config::{BoardConfig, DialogueStep, HardReset, Reset};
use crate::serial::protocol::Protocol;
use crate::spec_error::SpecError;

/// What may differ between the boards of one run.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BoardSpec {
    port: String,
    reset: Option<ResetSpec>,
    hard_reset: Option<ResetSpec>,
    power_cycle: Option<Vec<String>>,
}

impl Spec {
    pub(super) fn boards(&self, protocol: &Protocol, folder: &Path) -> Result<Vec<BoardConfig>, SpecError> {
        let at = |port: &String| BoardSpec { port: port.clone(), ..BoardSpec::default() };
        let (key, boards) = match (&self.port, &self.boards, &self.labgrid) {
            (Some(port), None, None) => ("port", port.texts("port")?.iter().map(at).collect()),
            (None, Some(boards), None) => ("boards", boards.clone()),
            (None, None, Some(keys)) => return self.labgrid_boards(keys, protocol, folder),
            (None, None, None) => {
                return Err(SpecError::new("port", "`port` is missing; `probbbc ports` lists the choices"));
            }
            (.., None) => return Err(SpecError::new("port", "write `port` or `boards`, not both")),
            (.., Some(_)) => {
                return Err(SpecError::new("labgrid", "takes the place of `port` and `boards`; remove one"));
            }
        };
        if !(1..=MAX_INSTANCES).contains(&boards.len()) {
            return Err(SpecError::new(key, format!("must name from 1 to {MAX_INSTANCES} boards")));
        }
        let (mut configs, mut seen) = (Vec::new(), BTreeSet::new());
        for (index, board) in boards.iter().enumerate() {
            let address =
                Address::parse(&board.port, folder).map_err(|message| SpecError::new(key, message))?;
            // Compared as paths, `a` and `./a` are the same.
            if !seen.insert(PathBuf::from(address.to_string())) {
                return Err(SpecError::new(key, format!("{:?} is listed twice; remove one", board.port)));
            }
            if let Some(key) =
                [("dtr", self.dtr), ("rts", self.rts)].iter().find_map(|(key, level)| level.map(|_| key))
            {
                check_control_lines(key, &address)?;
            }
            configs.push(self.board(board, &BoardContext { address, folder, index }, protocol.clone())?);
        }
        Ok(configs)
    }

    fn labgrid_boards(
        &self,
        keys: &labgrid::Keys,
        protocol: &Protocol,
        folder: &Path,
    ) -> Result<Vec<BoardConfig>, SpecError> {
        let config = |(index, request): (usize, labgrid::Request)| {
            // labgrid's drivers for power switches run in its client, and not in the coordinator.
            let needs_power_switch = request.uses_power && self.power_cycle.is_none();
            let power_cycle =
                needs_power_switch.then(|| ["labgrid-client", "power", "cycle"].map(Into::into).into());
            let context = BoardContext { address: Address::Labgrid(None), folder, index };
            let config =
                self.board(&BoardSpec { power_cycle, ..BoardSpec::default() }, &context, protocol.clone())?;
            Ok(BoardConfig { labgrid: Some(request), needs_power_switch, ..config })
        };
        keys.requests()?.into_iter().enumerate().map(config).collect()
    }

    fn board(
        &self,
        board: &BoardSpec,
        context: &BoardContext,
        mut protocol: Protocol,
    ) -> Result<BoardConfig, SpecError> {
        let key = |name: &str, is_own: bool| {
            if is_own { format!("boards[{}].{name}", context.index) } else { name.into() }
        };
        let reset_key = key("reset", board.reset.is_some());
        let given = board.reset.as_ref().or(self.reset.as_ref());
        let reset =
            self.reset(given.map_or(Ok(Vec::new()), |reset| self.dialogue(&reset_key, reset, context))?)?;

        let has_restart = matches!(reset, Reset::Plain { restart: Some(_), .. });
        if given.is_none() || has_restart || self.on_reboot.is_some() {
            protocol.banner = protocol.banner.or(protocol.ready.clone());
        }
        if has_restart {
            protocol.ready = protocol.ready.or(protocol.banner.clone());
        } else if given.is_none() {
            protocol.ready = None;
        }
        let is_open_ended = match &reset {
            Reset::Plain { request, .. } => request.is_none(),
            Reset::Dialogue { steps, request } => {
                request.is_none() && matches!(steps.last(), Some(DialogueStep::Restart(_)))
            }
        };
        if is_open_ended && protocol.ready.is_none() && (given.is_none() || self.prompt.is_none()) {
            return Err(SpecError::new(
                reset_key,
                match given {
                    None => {
                        r#"inputs with their own text need `reset`, like { send = "reboot" } or { pulse = "dtr" }"#
                    }
                    Some(_) => "this reset needs `ready`, a pattern for the last line of the boot",
                },
            ));
        }

        let hard_key = key("hard_reset", board.hard_reset.is_some());
        let hard_reset = board.hard_reset.as_ref().or(self.hard_reset.as_ref()).map(|way| {
            match (&self.dialogue(&hard_key, way, context)?[..], way) {
                ([DialogueStep::Restart(restart)], _) => Ok(HardReset::Plain(restart.clone())),
                (steps, ResetSpec::Dialogue(_)) => Ok(HardReset::Dialogue(steps.to_vec())),
                _ => Err(SpecError::new(&hard_key, "a hung board reads nothing; write `pulse` or `command`")),
            }
        });
        let power_key = key("power_cycle", board.power_cycle.is_some());
        let power_cycle = board.power_cycle.as_ref().or(self.power_cycle.as_ref());
        Ok(BoardConfig {
            hard_reset: hard_reset.transpose()?,
            power_cycle: power_cycle
                .map(|it| context.command(&power_key, it).map(HardReset::Plain))
                .transpose()?,
            needs_power_switch: false,
            address: context.address.clone(),
            labgrid: None,
            protocol: Arc::new(protocol),
            reset,
        })
    }

    /// Splits off the last request if its reply is the output of the reset. Line-protocol firmware always
    /// gets such a request.
    fn reset(&self, mut steps: Vec<DialogueStep>) -> Result<Reset, SpecError> {
        let ends_with_request = matches!(steps.last(), Some(DialogueStep::Send { .. }));
        let request =
            match steps.pop_if(|step| matches!(step, DialogueStep::Send { expects_reply: true, .. })) {
                Some(DialogueStep::Send { request, .. }) => Some(request),
                _ if self.speaks_line_protocol() && !ends_with_request => {
                    Some(self.request("reset", Some("reset"), None)?)
                }
                _ => None,
            };
        Ok(match (&steps[..], ends_with_request) {
            ([], _) => Reset::Plain { restart: None, request },
            ([DialogueStep::Restart(restart)], false) => {
                Reset::Plain { restart: Some(restart.clone()), request }
            }
            _ => Reset::Dialogue { steps, request },
        })
    }
}
