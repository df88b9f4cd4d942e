//! Passwords and certificates. No message here quotes a secret, and no type here can be printed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rumqttc::tokio_rustls::TlsConnector;
use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::codec::Login;
use crate::spec_error::SpecError;
use crate::text_file::read_text;

const MAX_STRING_BYTES: usize = 65_535;

/// The spec's keys for the login and for TLS.
pub(super) struct SecurityKeys<'a> {
    pub(super) username: &'a Option<String>,
    pub(super) password_env: &'a Option<String>,
    pub(super) password_file: &'a Option<PathBuf>,
    pub(super) ca_file: &'a Option<PathBuf>,
    pub(super) certificate_file: &'a Option<PathBuf>,
    pub(super) key_file: &'a Option<PathBuf>,
}

pub(super) fn login(keys: &SecurityKeys, folder: &Path) -> Result<Option<Login>, SpecError> {
    let password = match (keys.password_env, keys.password_file) {
        (None, None) => None,
        (Some(_), Some(_)) => {
            return Err(SpecError::new("password_file", "give `password_env` or `password_file`, not both"));
        }
        (Some(variable), None) => {
            // The name is not quoted, in case the password itself was written there.
            let message = "no environment variable of this name is set to text; export it before the run";
            let text = std::env::var(variable).map_err(|_| SpecError::new("password_env", message))?;
            Some(checked("password_env", "password", &text)?)
        }
        (None, Some(path)) => {
            let text = read("password_file", &folder.join(path), "the password")?;
            Some(checked("password_file", "password", text.trim_end_matches('\n'))?)
        }
    };
    match (keys.username, password) {
        (None, None) => Ok(None),
        (None, Some(_)) => Err(SpecError::new("username", "a password needs a user name; add `username`")),
        (Some(username), password) => Ok(Some(Login {
            username: checked("username", "user name", username)?,
            password: password.unwrap_or_default(),
        })),
    }
}

fn checked(key: &str, what: &str, text: &str) -> Result<String, SpecError> {
    if !(1..=MAX_STRING_BYTES).contains(&text.len()) {
        return Err(SpecError::new(key, format!("the {what} must have from 1 to {MAX_STRING_BYTES} bytes")));
    }
    Ok(text.into())
}

pub(super) fn tls(
    keys: &SecurityKeys,
    folder: &Path,
    is_used: bool,
) -> Result<Option<TlsConnector>, SpecError> {
    let in_folder = |path: &Option<PathBuf>| path.as_ref().map(|path| folder.join(path));
    let [authority, certificate, key] = [keys.ca_file, keys.certificate_file, keys.key_file].map(in_folder);
    if !is_used {
        if authority.or(certificate).or(key).is_some() {
            return Err(SpecError::new(
                "url",
                "the spec names files for TLS, so begin the URL with mqtts:// or wss://",
            ));
        }
        return Ok(None);
    }
    #[allow(deprecated, reason = "ring has no post-quantum algorithms, but builds with only a C compiler")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
        .with_root_certificates(authorities(authority.as_deref())?);
    let mut config = match (certificate, key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(certificate), Some(key)) => {
            let chain = certificates("certificate_file", &certificate)?;
            let key =
                PrivateKeyDer::from_pem_slice(read("key_file", &key, "PEM")?.as_bytes()).map_err(|_| {
                    SpecError::new(
                        "key_file",
                        "the file must hold a private key in PEM, without a passphrase",
                    )
                })?;
            builder.with_client_auth_cert(chain, key).map_err(|error| {
                let remedy = "they must belong together, and the certificate must be X.509 version 3";
                SpecError::new(
                    "key_file",
                    format!("cannot use this key with `certificate_file` ({error}); {remedy}"),
                )
            })?
        }
        (Some(_), None) => return Err(SpecError::new("certificate_file", "add its key as `key_file`")),
        (None, Some(_)) => {
            return Err(SpecError::new("key_file", "add its certificate as `certificate_file`"));
        }
    };
    // A resumed session would be state that outlives a trace.
    config.resumption = Resumption::disabled();
    Ok(Some(Arc::new(config).into()))
}

fn authorities(file: Option<&Path>) -> Result<RootCertStore, SpecError> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(match file {
        Some(path) => certificates("ca_file", path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if store.is_empty() {
        let message = "found no usable certificate authority; name a PEM file with the broker's as `ca_file`";
        return Err(SpecError::new("ca_file", message));
    }
    Ok(store)
}

fn certificates(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, SpecError> {
    let parsed: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read(key, path, "PEM")?.as_bytes()).collect();
    parsed.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| {
        let remedy = "it must be in PEM, which begins with -----BEGIN CERTIFICATE-----";
        SpecError::new(key, format!("{path:?} holds no certificate; {remedy}"))
    })
}

fn read(key: &str, path: &Path, contents: &str) -> Result<String, SpecError> {
    read_text(path).map_err(|error| {
        SpecError::new(
            key,
            format!("{error}; it must hold {contents}, and paths start from the spec's folder"),
        )
    })
}
