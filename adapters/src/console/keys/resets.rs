//! From the keys to the config of each board, and above all to how it is reset.

use std::sync::Arc;

use super::{ActionList, Context, Keys};
use crate::console::action::Action;
use crate::console::config::{BoardConfig, HardReset, Reset};
use crate::console::restart::Restart;
use crate::spec_error::SpecError;
use crate::text::protocol::Protocol;

impl Keys {
    pub(super) fn board(&self, context: &Context, mut protocol: Protocol) -> Result<BoardConfig, SpecError> {
        let (board, (inputs, templates)) = (context.site, self.inputs(context, &protocol.rules)?);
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
        // A new connection to a device that runs on brings no banner.
        if has_restart && !matches!(reset, Reset::Plain { restart: Some(Restart::Reconnect), .. }) {
            protocol.ready = protocol.ready.or(protocol.banner.clone());
        } else if given.is_none() {
            protocol.ready = None;
        }
        let is_open_ended = match &reset {
            Reset::Plain { restart, request } => {
                request.is_none() && !restart.as_ref().is_some_and(Restart::reopens)
            }
            Reset::Dialogue { steps, request } => {
                request.is_none() && matches!(steps.last(), Some(Action::Restart(last)) if !last.reopens())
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

        self.check_boots_end(&inputs, &protocol, &reset)?;

        let hard_key = key("hard_reset", board.hard_reset.is_some());
        let hard_reset = board.hard_reset.as_ref().or(self.hard_reset.as_ref()).map(|way| {
            match (&self.dialogue(&hard_key, way, context)?[..], way) {
                ([Action::Restart(restart)], _) => Ok(HardReset::Plain(restart.clone())),
                (steps, ActionList::List(_)) => Ok(HardReset::Dialogue(steps.to_vec())),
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
            power: board.power,
            inputs,
            templates,
            protocol: Arc::new(protocol),
            reset,
        })
    }

    /// Checks `list`, which is the reset at `key`.
    fn dialogue(&self, key: &str, list: &ActionList, context: &Context) -> Result<Vec<Action>, SpecError> {
        let steps = match list {
            ActionList::One(action) => vec![self.action(key, action.checked_as_part(key)?, context)?],
            ActionList::List(actions) => self.actions(key, actions, context)?,
        };
        if steps.iter().all(|step| matches!(step, Action::Expect(_) | Action::Wait(_))) {
            let message =
                "nothing here resets the board; add a step with `send`, `hex`, `pulse` or `command`";
            return Err(SpecError::new(key, message));
        }
        if steps.iter().any(|step| matches!(step, Action::Expect(expect) if expect.unless.is_some())) {
            return Err(SpecError::new(key, "`unless` ends a step early, which a reset cannot; remove it"));
        }
        Ok(steps)
    }

    /// Splits off the last request if its reply is the output of the reset. Line-protocol firmware always
    /// gets such a request.
    fn reset(&self, mut steps: Vec<Action>) -> Result<Reset, SpecError> {
        let ends_with_request = matches!(steps.last(), Some(Action::Send { .. }));
        let request = match steps.pop_if(|step| matches!(step, Action::Send { expects_reply: true, .. })) {
            Some(Action::Send { request, .. }) => Some(request),
            _ if self.speaks_line_protocol() && !ends_with_request => {
                Some(self.request("reset", Some("reset"), None)?)
            }
            _ => None,
        };
        Ok(match (&steps[..], ends_with_request) {
            ([], _) => Reset::Plain { restart: None, request },
            ([Action::Restart(restart)], false) => Reset::Plain { restart: Some(restart.clone()), request },
            _ => Reset::Dialogue { steps, request },
        })
    }
}
