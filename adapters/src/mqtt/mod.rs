//! The `mqtt` target.

use std::path::Path;

use serde::Deserialize;

use crate::blueprint::{Adapter, SpecError, Supervision};

#[derive(Clone, Deserialize)]
pub(crate) struct Spec {}

impl Spec {
    pub(crate) fn prepare(&self, _: &Supervision, _: &Path) -> Result<Adapter, SpecError> {
        Err(SpecError::new("kind", "this build has no mqtt target"))
    }
}
