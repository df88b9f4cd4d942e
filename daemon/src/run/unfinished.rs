//! Sums up a run that was killed, from its journal alone.

use std::path::Path;

use probbbc_engine::{Property, Settings, Stopped};

use super::{Status, ending, restore};
use crate::error::{Error, Result};
use crate::store::{Archive, Ending};

/// The ending that the run in `folder` would have had, had it been cancelled where its journal ends.
pub(crate) fn conclude_unfinished(folder: &Path, archive: &Archive) -> Result<Ending> {
    let header = &archive.header;
    let properties = header.texts().map(|text| Property::parse(text).map_err(Error::bad_input));
    let properties = properties.collect::<Result<Vec<_>>>()?;
    let mut settings = Settings::default();
    settings.method = header.method.parse().map_err(Error::bad_input)?;
    (settings.seed, settings.max_steps) = (header.seed, header.max_steps);
    (settings.stop_early, settings.max_trace_length) = (header.stop_early, header.max_trace_length);
    (settings.precision, settings.confidence) = (header.precision, header.confidence);
    settings.coverage = header.coverage;
    let search = restore::search(&properties, &settings, 1, folder, archive)?;
    let conclusions = search.conclude_each(Some(Stopped::Cancelled)).map_err(Error::bad_input)?;
    Ok(ending(conclusions, archive, &Status::default(), &[], None))
}
