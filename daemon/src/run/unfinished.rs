//! Sums up a run that did not come to its end: from its journal alone, or else from its counts alone.

use std::path::Path;

use probbbc_engine::{Conclusion, Property, Search, Stopped};

use super::ending::ending;
use super::restore;
use super::status::Status;
use crate::error::{Error, Exit, Result};
use crate::store::{Archive, Ending};

/// The ending that the run in `folder` would have had, had it been cancelled where its journal ends.
pub(crate) fn conclude_unfinished(folder: &Path, archive: &Archive) -> Result<Ending> {
    let properties = archive.header.texts().map(|text| Property::parse(text).map_err(Error::bad_input));
    let properties = properties.collect::<Result<Vec<_>>>()?;
    let search = restore::search(&properties, &archive.header.settings, 1, folder, archive);
    let conclude = |search: Search| search.conclude_each(Some(Stopped::Cancelled)).map_err(Error::bad_input);
    let conclusions = match search.and_then(conclude) {
        Err(cause) if cause.exit == Exit::BadInput => without_model(&properties, archive, &cause),
        conclusions => conclusions,
    };
    Ok(ending(conclusions?, archive, &Status::default(), &[], None))
}

/// The conclusions of an interrupted run whose search has failed, as it does when its model is past a size limit.
///
/// They claim nothing, and name the `cause`. The traces stay in the journal, for another run to build on.
pub(super) fn without_model(
    properties: &[Property],
    archive: &Archive,
    cause: &Error,
) -> Result<Vec<Conclusion>> {
    let blank = Search::for_properties(properties, &archive.header.inputs, &archive.header.settings);
    let mut conclusions = blank.conclude_each(Some(Stopped::Cancelled)).map_err(|_| cause.clone())?;
    for conclusion in &mut conclusions {
        conclusion.obstacles.clear();
        conclusion.unseen_propositions.clear();
        conclusion.warnings = vec![format!(
            "There is no model, and the strategy is random: {cause}. The traces are saved, and a run with `--from` can build on them."
        )];
    }
    Ok(conclusions)
}
