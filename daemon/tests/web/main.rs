//! The daemon's web page and `/metrics`.

mod access;
mod browser;
mod metrics;

use std::process::Command;

use daemon::Daemon;
use probbbc_daemon_testing::{daemon, http, support, trap};
use support::deadline::Finish;
use support::{Ended, Sandbox, project_path};

const TOKEN: &str = "a-token-made-up-for-this-test";

/// A daemon with the token and TLS. Its certificate, `lab.pem`, is also valid for the name `lab.example`.
fn secured_daemon(targets: &str) -> Daemon {
    let sandbox = trap::sandbox();
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into(), "lab.example".into()]).unwrap();
    sandbox.write("lab.pem", identity.cert.pem()).write("lab.key", identity.signing_key.serialize_pem());
    sandbox.write("token", TOKEN);
    let config = "token_file = 'token'\ncertificate_file = 'lab.pem'\nkey_file = 'lab.key'";
    Daemon::start_in(sandbox, &format!("{config}\n{targets}"))
}

/// Runs a script of this folder in the `sandbox`.
#[track_caller]
fn python(sandbox: &Sandbox, script: &str, arguments: &[&str]) -> Ended {
    let output = Command::new(project_path("target/venvs/web/bin/python"))
        .arg("-B")
        .arg(project_path("daemon/tests/web").join(script))
        .args(arguments)
        .current_dir(sandbox.path(""))
        .env("PYTHONUTF8", "1")
        .finish();
    Ended::from(output).exits(0)
}
