//! The health of the daemon's targets, and the holds on them: `targets.json` in the data folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::job::Job;
use super::versioned::{self, ReadError};
use crate::error::Result;
use crate::run::{DeviceCount, Status};

const FILE: &str = "targets.json";
const FORMAT: u32 = 1;
/// A target is degraded when more than one trace in this many meets a fault.
const TRACES_PER_TOLERATED_FAULT: u64 = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Health {
    Good,
    #[default]
    Unknown,
    Degraded,
    Down,
}

/// How a target did when it was last used.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Condition {
    pub(super) health: Health,
    pub(super) trouble: Option<String>,
}

impl Condition {
    /// What a run's `status` says of its member with this index. None if the run has not tried it.
    pub(super) fn in_run(status: &Status, member: usize, error: Option<&str>) -> Option<Self> {
        // A run that has ended remembers only the sum over its members.
        let whole = DeviceCount { all: status.devices, live: status.live_devices, last_fault: None };
        let count = status.members.get(member).unwrap_or(&whole);
        let (health, trouble) = match count.all - count.live {
            0 if count.all == 0 || status.totals.resets == 0 => return None,
            0 if status.faults * TRACES_PER_TOLERATED_FAULT > status.totals.resets => {
                (Health::Degraded, status.last_fault.clone())
            }
            0 => (Health::Good, status.last_fault.clone()),
            _ if count.live == 0 => (Health::Down, count.last_fault.clone().or(error.map(Into::into))),
            dropped => (Health::Degraded, Some(format!("{dropped} of {} devices dropped", count.all))),
        };
        Some(Self { health, trouble })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Hold {
    pub(super) why: String,
    /// In microseconds since 1970.
    pub(super) created: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct TargetState {
    #[serde(flatten)]
    pub(super) condition: Condition,
    pub(super) hold: Option<Hold>,
}

#[derive(Default, Serialize, Deserialize)]
struct Contents {
    /// A target that leaves the config keeps its entry, so that a slip in the config ends no hold.
    targets: BTreeMap<String, TargetState>,
}

pub(super) struct TargetStates {
    path: PathBuf,
    contents: Contents,
    is_saved: bool,
}

impl TargetStates {
    /// Reads the file in the folder `data`. Without one, the health follows from the `jobs` that have ended.
    pub(super) fn open(data: &Path, jobs: &[Arc<Job>]) -> Result<Self> {
        let path = data.join(FILE);
        let (contents, is_saved) = match versioned::read(&path, FORMAT) {
            Ok(contents) => (contents, true),
            Err(ReadError::Inaccessible(error)) => return Err(error),
            Err(ReadError::Missing) => (Contents::from_jobs(jobs), true),
            Err(ReadError::Damaged(error)) => {
                tracing::warn!("{error}; any holds are lost, so make them again");
                let contents = Contents::from_jobs(jobs);
                let is_saved = versioned::write(&path, FORMAT, &contents).is_ok();
                (contents, is_saved)
            }
        };
        Ok(Self { path, contents, is_saved })
    }

    pub(super) fn get(&self, name: &str) -> &TargetState {
        static UNUSED: TargetState =
            TargetState { condition: Condition { health: Health::Unknown, trouble: None }, hold: None };
        self.contents.targets.get(name).unwrap_or(&UNUSED)
    }

    /// Makes or ends a hold, unless that cannot be saved.
    pub(super) fn set_hold(&mut self, name: &str, hold: Option<Hold>) -> Result<()> {
        let before = std::mem::replace(&mut self.entry(name).hold, hold);
        self.write().inspect_err(|_| self.entry(name).hold = before)
    }

    /// The condition holds at once. [`TargetStates::save`] writes it.
    pub(super) fn set_condition(&mut self, name: &str, condition: Condition) {
        let before = std::mem::replace(&mut self.entry(name).condition, condition);
        let now = &self.get(name).condition;
        if (before.health == Health::Down) != (now.health == Health::Down) {
            tracing::info!(target = name, trouble = now.trouble, "{:?}", now.health);
        }
        self.is_saved &= before == self.get(name).condition;
    }

    /// Writes the file, if it is behind.
    pub(super) fn save(&mut self) -> Result<()> {
        if self.is_saved { Ok(()) } else { self.write() }
    }

    fn write(&mut self) -> Result<()> {
        versioned::write(&self.path, FORMAT, &self.contents).inspect(|()| self.is_saved = true)
    }

    fn entry(&mut self, name: &str) -> &mut TargetState {
        self.contents.targets.entry(name.into()).or_default()
    }
}

impl Contents {
    fn from_jobs(jobs: &[Arc<Job>]) -> Self {
        let mut records: Vec<_> = jobs.iter().map(|job| job.record.borrow()).collect();
        records.sort_by_key(|record| record.end.as_ref().map(|end| end.time));
        let mut targets = BTreeMap::new();
        for record in records {
            if let (Some(end), [member]) = (&record.end, &record.members[..])
                && let Some(condition) = Condition::in_run(&record.status(), 0, end.error.as_deref())
            {
                targets.insert(member.clone(), TargetState { condition, hold: None });
            }
        }
        Self { targets }
    }
}
