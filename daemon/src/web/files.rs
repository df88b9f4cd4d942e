//! Serves the files of a run. They hold what devices have said, so none of them may run a script.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::TryStreamExt;
use probbbc_proto::v1::DownloadFileRequest;

use super::refusal::Refusal;
use super::snapshot::Daemon;
use crate::report::CONTENT_SECURITY_POLICY;

/// A report is served as a page, and any other file as plain text.
pub(super) async fn serve(
    State(daemon): State<Arc<Daemon>>,
    Path((id, name)): Path<(String, String)>,
) -> Result<Response, Refusal> {
    let is_report = name.starts_with("report") && name.ends_with(".html");
    let content_type = if is_report { "text/html; charset=utf-8" } else { "text/plain; charset=utf-8" };
    // The sandbox forbids scripts and forms. The report keeps its origin, so that its links to the reports on
    // other properties carry the cookie.
    let policy = format!("{CONTENT_SECURITY_POLICY}; frame-ancestors 'self'; sandbox allow-same-origin");
    let chunks = daemon.client().download_file(DownloadFileRequest { id, name }).await?.into_inner();
    let headers = [(header::CONTENT_TYPE, content_type.into()), (header::CONTENT_SECURITY_POLICY, policy)];
    Ok((headers, Body::from_stream(chunks.map_ok(|message| message.chunk))).into_response())
}
