//! What the daemon and its clients agree on, beyond the `.proto`.

mod progress;
mod token;

pub(crate) use self::token::Token;

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:7323";
/// Room for a large model, and little enough that many requests at once do no harm.
pub(crate) const MAX_REQUEST_BYTES: usize = 4 << 20;
