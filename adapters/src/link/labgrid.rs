//! The console of a place in a labgrid farm.

use std::fmt;

use async_trait::async_trait;

use super::address::Scheme;
use super::{Endpoint, Facts, Link, Settings, tcp};
use crate::labgrid::{HeldPlace, Lease, Request};
use crate::log::Log;
use crate::target::{Fault, FaultKind};

pub(crate) struct Place {
    lease: Lease,
    held: Option<HeldPlace>,
    settings: Settings,
}

impl Place {
    pub(crate) fn new(request: Request, settings: Settings, log: &Log) -> Self {
        Self { lease: Lease::new(request, log.clone()), held: None, settings }
    }
}

#[async_trait]
impl Endpoint for Place {
    async fn open(&mut self) -> Result<Box<dyn Link>, Fault> {
        let gone = |message: &str| Fault::new(FaultKind::Gone, message);
        let console = self.held.as_ref().ok_or_else(|| gone("no labgrid place is acquired"))?.console()?;
        let scheme = if console.is_raw { Scheme::Tcp } else { Scheme::Rfc2217 };
        tcp::connect(&console.server, scheme, self.settings.or_baud(console.baud)).await.map_err(|error| {
            let remedy = Facts::REMOTE.loss_remedy;
            gone(&format!("cannot connect to {} at {}: {error}; {remedy}", self, console.server))
        })
    }

    fn facts(&self) -> Facts {
        Facts::REMOTE
    }

    async fn acquire(&mut self) -> Result<bool, Fault> {
        let mut is_new = false;
        loop {
            match self.held.as_ref().filter(|place| place.check().is_ok()) {
                Some(place) if self.lease.await_exporters(place).await? => {}
                Some(_) => return Ok(is_new),
                None => self.held = Some(self.lease.acquire().await?),
            }
            is_new = true;
        }
    }

    fn place(&self) -> Option<&HeldPlace> {
        self.held.as_ref()
    }

    async fn close(&mut self) {
        self.held = None;
        self.lease.release().await;
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.held {
            Some(place) => place.fmt(formatter),
            None => formatter.write_str("a labgrid place"),
        }
    }
}
