//! The error for a mistake in the keys of a target.

/// A mistake under `[target]`.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct SpecError {
    /// The key at fault, as a dotted path below the target's table.
    pub key: String,
    /// The cause and the remedy.
    pub message: String,
}

impl SpecError {
    /// A mistake in `key`. The `message` gives the cause and the remedy.
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }
}

/// Checks that `name`, the value of `key`, can be a proposition.
pub(crate) fn check_proposition(key: &str, name: &str) -> Result<(), SpecError> {
    if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err(SpecError::new(
            key,
            format!("{name:?} cannot be a proposition: it must be one word; join the words with `_`"),
        ));
    }
    Ok(())
}
