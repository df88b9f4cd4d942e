//! The client commands that make one call, and show its answer.

use clap::Args;
use probbbc_proto::v1::*;
use serde_json::json;

use crate::client::{Connection, views};
use crate::error::{Exit, Result};

/// A command about one run.
#[derive(Args)]
pub(super) struct OneRun {
    /// The run's id, as `submit` and `list` print it
    pub(super) id: String,
    #[command(flatten)]
    pub(super) connection: Connection,
}

impl OneRun {
    pub(super) fn status(self) -> Result<Exit> {
        self.connection.call(async |client| {
            let run = client.get_run(GetRunRequest { id: self.id }).await?.into_inner().run;
            Ok(self.connection.show_run(run, views::details)?)
        })
    }

    pub(super) fn pause(self) -> Result<Exit> {
        self.connection.call(async |client| {
            let run = client.pause_run(PauseRunRequest { id: self.id }).await?.into_inner().run;
            Ok(self.connection.show_run(run, views::headline)?)
        })
    }

    pub(super) fn resume(self) -> Result<Exit> {
        self.connection.call(async |client| {
            let run = client.resume_run(ResumeRunRequest { id: self.id }).await?.into_inner().run;
            Ok(self.connection.show_run(run, views::headline)?)
        })
    }

    pub(super) fn cancel(self) -> Result<Exit> {
        self.connection.call(async |client| {
            let run = client.cancel_run(CancelRunRequest { id: self.id }).await?.into_inner().run;
            Ok(self.connection.show_run(run, views::headline)?)
        })
    }

    pub(super) fn delete(self) -> Result<Exit> {
        self.connection.call(async |client| {
            client.delete_run(DeleteRunRequest { id: self.id.clone() }).await?;
            Ok(self
                .connection
                .show(&json!({ "id": self.id, "state": "deleted" }), &format!("Run {}: deleted", self.id))?)
        })
    }
}

pub(super) fn list(connection: &Connection) -> Result<Exit> {
    connection.call(async |client| {
        let (mut runs, mut page_token) = (Vec::new(), String::new());
        loop {
            let page = client.list_runs(ListRunsRequest { page_size: 0, page_token }).await?.into_inner();
            runs.extend(page.runs);
            page_token = page.next_page_token;
            if page_token.is_empty() {
                break Ok(
                    connection.show(&runs.iter().map(views::run_json).collect(), &views::run_table(&runs))?
                );
            }
        }
    })
}
