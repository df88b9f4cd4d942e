//! What a board from a labgrid farm adds: acquiring its place, and switching it on.

use super::{Board, LineState};
use crate::labgrid::HeldPlace;
use crate::serial::address::Address;
use crate::target::Fault;

impl Board {
    /// Waits for a place, unless the board holds one or is on no farm.
    pub(super) async fn acquire_place(&mut self) -> Result<(), Fault> {
        let is_held = self.connection.address.labgrid_place().is_some_and(|place| place.check().is_ok());
        let Some(lease) = self.lease.as_mut().filter(|_| !is_held) else { return Ok(()) };
        self.connection.close();
        self.state = LineState::Unknown;
        self.connection.address = Address::Labgrid(Some(Box::new(lease.acquire().await?)));
        self.needs_power_up =
            self.config.labgrid.as_ref().is_some_and(|it| it.uses_power) && self.can_cycle_power();
        Ok(())
    }

    pub(super) fn can_cycle_power(&self) -> bool {
        let has_switch = || self.connection.address.labgrid_place().is_some_and(HeldPlace::has_power_switch);
        self.config.power_cycle.is_some() && (!self.config.needs_power_switch || has_switch())
    }

    /// Cycles the power of a newly acquired place. Its last user may have left it off, or in any state.
    pub(super) async fn power_up(&mut self) -> Result<(), Fault> {
        let config = self.config.clone();
        let Some(power_cycle) = config.power_cycle.as_ref().filter(|_| self.needs_power_up) else {
            return Ok(());
        };
        self.log.line("labgrid", b"power cycle");
        self.open_if_there().await;
        self.hard_reset(power_cycle).await.map_err(|fault| {
            let remedy = "`labgrid.power = false` leaves the power as it is";
            Fault::new(fault.kind, format!("cannot switch {} on: {fault}; {remedy}", self.connection.address))
        })?;
        self.needs_power_up = false;
        Ok(())
    }

    /// Makes sure that a hang or a lost console was the board's doing, and not the farm's.
    pub(super) async fn confirm_place(&mut self) -> Result<(), Fault> {
        let Some(place) = self.connection.address.labgrid_place() else { return Ok(()) };
        let confirmed = place.confirm().await;
        confirmed.inspect_err(|fault| self.discarded_text_remedy = Some(fault.message.clone()))
    }
}
