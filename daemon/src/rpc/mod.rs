//! What the daemon and its clients agree on, beyond the `.proto`.

mod progress;
mod remedy;
mod token;

pub(crate) use self::remedy::Remedy;
pub(crate) use self::token::Token;

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:7323";
/// Room for a large model, and little enough that many requests at once do no harm.
pub(crate) const MAX_REQUEST_BYTES: usize = 4 << 20;
/// A client that stalls in mid-request must not hold the memory for that request for ever.
pub(crate) const TIME_TO_SEND: std::time::Duration = std::time::Duration::from_secs(60);

pub(crate) fn request_too_large() -> tonic::Status {
    tonic::Status::out_of_range(format!(
        "the request is larger than the limit of {} MiB; name a large model in the daemon's config",
        MAX_REQUEST_BYTES >> 20
    ))
}

pub(crate) fn request_too_slow() -> tonic::Status {
    tonic::Status::deadline_exceeded("the request took too long to arrive; try again")
}

pub(crate) fn busy_with_uploads() -> tonic::Status {
    tonic::Status::resource_exhausted("the daemon is busy with other large requests; try again later")
}
