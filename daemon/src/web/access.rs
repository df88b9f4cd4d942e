//! Who may use the web page: the checks of `Host`, of `Origin` and of the token.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use subtle::ConstantTimeEq;
use tonic::metadata::MetadataMap;

use super::refusal::Refusal;
use crate::rpc::Token;

/// The names under which the daemon answers a browser.
///
/// A foreign site can point a name of its own at the daemon's address, and the browser would then let that
/// site read and steer the page. Such a request has the foreign name as its `Host`.
pub(crate) struct Hosts {
    /// The host in `listen`, and those in the config's `hosts`.
    pub(crate) names: Vec<String>,
    /// Every name that the daemon's certificate is valid for counts too.
    pub(crate) certificate: Option<CertificateDer<'static>>,
}

impl Hosts {
    /// The port is not compared, as it differs behind a tunnel or a container's port mapping.
    pub(super) fn check(&self, request: &Request, local: IpAddr) -> Result<(), Refusal> {
        let authority = authority(request)?;
        let host = authority.host().trim_matches(['[', ']']).trim_end_matches('.');
        let is_own_address = |address: IpAddr| {
            address.to_canonical().is_loopback() || address.to_canonical() == local.to_canonical()
        };
        let is_own = host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(is_own_address)
            || self.names.iter().any(|name| name.eq_ignore_ascii_case(host))
            || self.is_in_certificate(host).is_some();
        let remedy = "use its address, or add the name to `hosts` in its config";
        let foreign = || {
            Refusal::new(StatusCode::FORBIDDEN, format!("the daemon is not called \"{host:.80}\"; {remedy}"))
        };
        is_own.then_some(()).ok_or_else(foreign)
    }

    fn is_in_certificate(&self, host: &str) -> Option<()> {
        let certificate = ParsedCertificate::try_from(self.certificate.as_ref()?).ok()?;
        verify_server_name(&certificate, &ServerName::try_from(host).ok()?).ok()
    }
}

/// The host and port that the request was sent to. HTTP/2 has them in the URI, and HTTP/1.1 in `Host`.
fn authority(request: &Request) -> Result<Authority, Refusal> {
    let in_header = || request.headers().get(header::HOST)?.as_bytes().try_into().ok();
    let authority: Option<Authority> = request.uri().authority().cloned().or_else(in_header);
    (authority.filter(|it| !it.as_str().contains('@')))
        .ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, "the request has no valid `Host`; add one"))
}

/// Refuses a request that another site has made the browser send. Programs such as curl send no `Origin`.
pub(super) fn check_origin(request: &Request) -> Result<(), Refusal> {
    let own = authority(request)?;
    // Either scheme will do, as a proxy may add TLS.
    let is_own = |origin: &[u8]| {
        let authority = origin.strip_prefix(b"https://").or_else(|| origin.strip_prefix(b"http://"));
        authority.is_some_and(|it| it.eq_ignore_ascii_case(own.as_str().as_bytes()))
    };
    if request.headers().get_all(header::ORIGIN).iter().all(|origin| is_own(origin.as_bytes())) {
        return Ok(());
    }
    let remedy = "open the daemon's own page, and have any proxy pass `Host` on unchanged";
    Err(Refusal::new(StatusCode::FORBIDDEN, format!("the request's `Origin` is another site; {remedy}")))
}

/// The token, if the daemon has one, with the value of the cookie that a browser gets in exchange for it.
#[derive(Clone)]
pub(super) struct Credentials(Option<(Token, String)>);

impl Credentials {
    pub(super) fn new(token: Option<Token>) -> Self {
        // The cookie is derived from the token, so it outlasts a restart, and ends when the token is changed.
        Self(token.map(|token| (token.clone(), token.derive("web session"))))
    }

    pub(super) fn has_token(&self) -> bool {
        self.0.is_some()
    }

    pub(super) fn check(&self, request: &Request) -> Result<(), Refusal> {
        let Some((token, session)) = &self.0 else { return Ok(()) };
        let expected = format!("{}={session}", cookie_name(request)?);
        let headers = request.headers().get_all(header::COOKIE).iter();
        let mut cookies = headers.flat_map(|header| header.as_bytes().split(|&byte| byte == b';'));
        if cookies.any(|cookie| cookie.trim_ascii().ct_eq(expected.as_bytes()).into())
            || token.is_in(&MetadataMap::from_headers(request.headers().clone()))
        {
            return Ok(());
        }
        let remedy = "sign in on the page at /, or send the header `Authorization: Bearer TOKEN`";
        Err(Refusal::new(StatusCode::UNAUTHORIZED, format!("the token is missing or wrong; {remedy}")))
    }

    /// Gives the cookie to a request that has passed [`Credentials::check`]. Links to files need it, as they
    /// cannot carry a header.
    pub(super) fn sign_in(&self, request: &Request) -> Result<Response, Refusal> {
        let Some((_, session)) = &self.0 else { return Ok(StatusCode::NO_CONTENT.into_response()) };
        let origin = request.headers().get(header::ORIGIN);
        let secure =
            if origin.is_some_and(|it| it.as_bytes().starts_with(b"https:")) { "; Secure" } else { "" };
        let cookie = format!("{}={session}; Path=/; HttpOnly; SameSite=Lax{secure}", cookie_name(request)?);
        Ok((StatusCode::NO_CONTENT, [(header::SET_COOKIE, cookie)]).into_response())
    }
}

/// Has the browser drop its cookie.
pub(super) fn sign_out(request: &Request) -> Result<Response, Refusal> {
    let cookie = format!("{}=; Path=/; HttpOnly; SameSite=Lax; Max-Age=0", cookie_name(request)?);
    Ok((StatusCode::NO_CONTENT, [(header::SET_COOKIE, cookie)]).into_response())
}

/// Browsers share cookies between the ports of a host, so two daemons there need different names.
fn cookie_name(request: &Request) -> Result<String, Refusal> {
    Ok(format!("probbbc-{}", authority(request)?.port_u16().unwrap_or_default()))
}
