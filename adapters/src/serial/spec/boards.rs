//! From the keys to a plan for each board: where it is, and how it is reset.

use std::path::Path;
use std::sync::Arc;

use serde::Deserialize;

use super::Spec;
use crate::blueprint::{MAX_INSTANCES, SpecError};
use crate::serial::address::Address;
use crate::serial::board::Plan;
use crate::serial::dialect::Dialect;
use crate::serial::restart::{ResetSpec, Restart};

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
    pub(super) fn plans(&self, folder: &Path) -> Result<Vec<Plan>, SpecError> {
        let at = |port: &String| BoardSpec { port: port.clone(), ..BoardSpec::default() };
        let (key, boards) = match (&self.port, &self.boards) {
            (Some(port), None) => ("port", port.texts("port")?.iter().map(at).collect()),
            (None, Some(boards)) => ("boards", boards.clone()),
            (Some(_), Some(_)) => return Err(SpecError::new("port", "write `port` or `boards`, not both")),
            (None, None) => {
                return Err(SpecError::new("port", "`port` is missing; `probbbc ports` lists the choices"));
            }
        };
        if !(1..=MAX_INSTANCES).contains(&boards.len()) {
            return Err(SpecError::new(key, format!("must name from 1 to {MAX_INSTANCES} boards")));
        }
        let dialect = self.dialect()?;
        let mut plans: Vec<Plan> = Vec::new();
        for (index, board) in boards.iter().enumerate() {
            let address =
                Address::parse(&board.port, folder).map_err(|message| SpecError::new(key, message))?;
            if plans.iter().any(|plan| plan.address == address) {
                return Err(SpecError::new(key, format!("{:?} is listed twice; remove one", board.port)));
            }
            plans.push(self.plan(board, index, address, dialect.clone(), folder)?);
        }
        Ok(plans)
    }

    fn plan(
        &self,
        board: &BoardSpec,
        index: usize,
        address: Address,
        mut dialect: Dialect,
        folder: &Path,
    ) -> Result<Plan, SpecError> {
        let key =
            |name: &str, is_own: bool| if is_own { format!("boards[{index}].{name}") } else { name.into() };
        let reset_key = key("reset", board.reset.is_some());
        let reset = board.reset.as_ref().or(self.reset.as_ref());
        let restart = reset.map_or(Ok(None), |reset| reset.restart(&reset_key, &address, folder, index))?;
        let request = match reset.filter(|_| restart.is_none()) {
            Some(reset) => Some(self.request(&reset_key, reset.send.as_deref(), reset.hex.as_deref())?),
            None => self.speaks_line_protocol().then(|| self.line("reset", self.echo.unwrap_or(false))),
        };

        if reset.is_none() || restart.is_some() || self.on_reboot.is_some() {
            dialect.banner = dialect.banner.or(dialect.ready.clone());
        }
        if restart.is_some() {
            dialect.ready = dialect.ready.or(dialect.banner.clone());
        } else if reset.is_none() {
            dialect.ready = None;
        }
        if request.is_none() && dialect.ready.is_none() && (reset.is_none() || self.prompt.is_none()) {
            return Err(SpecError::new(
                reset_key,
                match reset {
                    None => {
                        r#"inputs with their own text need `reset`, like { send = "reboot" } or { pulse = "dtr" }"#
                    }
                    Some(_) => "this reset needs `ready`, a pattern for the last line of the boot",
                },
            ));
        }

        let hard_key = key("hard_reset", board.hard_reset.is_some());
        let hard_reset = board.hard_reset.as_ref().or(self.hard_reset.as_ref()).map(|way| {
            let restart = way.restart(&hard_key, &address, folder, index)?;
            restart.ok_or_else(|| {
                SpecError::new(&hard_key, "a hung board reads nothing; write `pulse` or `command`")
            })
        });
        let power_key = key("power_cycle", board.power_cycle.is_some());
        let power_cycle = board.power_cycle.as_ref().or(self.power_cycle.as_ref());
        Ok(Plan {
            hard_reset: hard_reset.transpose()?,
            power_cycle: power_cycle.map(|it| Restart::command(&power_key, it, folder, index)).transpose()?,
            address,
            dialect: Arc::new(dialect),
            restart,
            request,
        })
    }
}
