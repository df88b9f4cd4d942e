//! The first line of the `spec.toml` of a daemon's run, which says which run that is.

use std::path::Path;

use super::SPEC;
use crate::text_file::read_text;

const OPENING: &str = "# Run ";
const AFTER_ID: &str = " of a probbbc daemon";
const BEFORE_TARGET: &str = ", on its target ";

/// It tells `fetch` whose copy a folder is, a rebuilt record its target, and a result how to repeat its run.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DaemonRun {
    pub(crate) id: String,
    /// The target or group in the daemon's config. The spec then does not describe it.
    pub(crate) target: Option<String>,
}

impl DaemonRun {
    /// None if the run in `folder` was not a daemon's.
    pub(crate) fn read(folder: &Path) -> Option<Self> {
        Self::of_spec(&folder.join(SPEC))
    }

    pub(crate) fn of_spec(path: &Path) -> Option<Self> {
        let spec = read_text(path).ok()?;
        let (id, rest) =
            spec.lines().next()?.strip_prefix(OPENING)?.strip_suffix('.')?.split_once(AFTER_ID)?;
        let target = rest.strip_prefix(BEFORE_TARGET).map(Into::into);
        id.bytes().all(|byte| byte.is_ascii_hexdigit()).then(|| Self { id: id.into(), target })
    }

    pub(crate) fn remark(&self) -> String {
        let place = self.target.as_ref().map(|name| format!("{BEFORE_TARGET}{name}")).unwrap_or_default();
        format!("{OPENING}{}{AFTER_ID}{place}.\n", self.id)
    }
}
