//! `probbbc submit`: hands a spec to the daemon.

use std::path::{Path, PathBuf};

use clap::Args;
use probbbc_proto::v1::{self, StartRunRequest};
use prost::Message;

use crate::client::Connection;
use crate::error::{Error, Exit, Result};
use crate::rpc::MAX_REQUEST_BYTES;
use crate::spec::{Document, Override, Overrides, Target};
use crate::terminal;
use crate::text_file::read_text;

const EXAMPLES: &str = "\
Examples:
  probbbc submit spec.toml --target board-1
  probbbc watch \"$(probbbc submit spec.toml --target board-1 --request-id \"$CI_JOB_ID\")\"";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// The spec, a TOML file
    spec: PathBuf,
    /// A target that the daemon's config names; it takes the place of the spec's [target]
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
    /// Submitting again with the same id gives the same run, and starts no second one
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    connection: Connection,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        let request = self.request()?;
        if request.encoded_len() > MAX_REQUEST_BYTES {
            return Err(Error::bad_input(format!(
                "{} and its model are larger than the limit of {} MiB; name the model in the daemon's config",
                self.spec.display(),
                MAX_REQUEST_BYTES >> 20
            )));
        }
        self.connection.call(async |client| {
            let run = client.start_run(request).await?.into_inner().run;
            Ok(self.connection.show_run(run, |run| run.id.clone())?)
        })
    }

    fn request(&self) -> Result<StartRunRequest> {
        let (spec, mut overrides) = (read_text(&self.spec)?, self.overrides.list()?);
        let mut document = Document::parse(self.spec.display(), &spec, &overrides)?;
        // The daemon reads no file that a client names.
        let from_file = document.read_property_file(self.spec.parent().unwrap_or(Path::new("")))?;
        overrides.extend(
            from_file.map(|table| Override::new("the property file", "properties", &table.to_string())),
        );
        let is_lost = |given: &&Override| {
            self.target.is_some() && given.source == "--set" && given.key.starts_with("target.")
        };
        if let Some(given) = overrides.iter().find(is_lost) {
            return Err(Error::bad_input(format!(
                "--set {:.80}: only the daemon's config can change a named target; leave out --set or --target",
                given.key
            )));
        }
        let model = match (&self.target, document.table.get("target").and_then(toml::Value::as_table)) {
            (Some(name), Some(_)) => {
                terminal::note(&format!(
                    "The daemon's target \"{name}\" takes the place of the spec's [target]."
                ));
                None
            }
            (None, Some(keys)) if Target::kind(&document, "target", keys)? == "model" => {
                self.model(&document, keys)?
            }
            _ => None,
        };
        let overrides =
            overrides.into_iter().map(|it| v1::Override { key: it.key, value: it.text, source: it.source });
        Ok(StartRunRequest {
            spec,
            spec_name: self.spec.display().to_string(),
            target: self.target.clone().unwrap_or_default(),
            request_id: self.request_id.clone().unwrap_or_default(),
            model: model.unwrap_or_default(),
            overrides: overrides.collect(),
            ..Default::default()
        })
    }

    /// The text of the model's file, which is checked here so that a message can name that file.
    fn model(&self, document: &Document, keys: &toml::Table) -> Result<Option<String>> {
        let Some(path) = keys.get("path").and_then(toml::Value::as_str) else { return Ok(None) };
        let target = Target::check(document, "target", keys, self.spec.parent().unwrap_or(Path::new("")))?;
        let folder = target.keys.get("folder").and_then(toml::Value::as_str).unwrap_or_default();
        read_text(&Path::new(folder).join(path)).map(Some)
    }
}
