//! The files in `deploy/`, as far as they can be checked without booting systemd or Docker.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::as_ordinary_user;
use crate::daemon::listen;
use crate::support::deadline::Finish;
use crate::support::{Ended, Sandbox, project_path};

fn deployed(name: &str) -> String {
    fs::read_to_string(project_path("deploy").join(name)).unwrap()
}

#[test]
fn systemd_accepts_the_unit_and_rates_it_as_confined() {
    let sandbox = Sandbox::new();
    let unit = deployed("probbbc.service").replace("/usr/local/bin/probbbc", env!("CARGO_BIN_EXE_probbbc"));
    let path = sandbox.write("probbbc.service", unit).path("probbbc.service");
    let analyze = |arguments: &[&str]| {
        let output = Command::new("systemd-analyze").args(arguments).arg(&path).finish();
        Ended::from(output).exits(0)
    };
    assert!(!analyze(&["verify"]).stderr.contains("probbbc.service"));
    assert!(
        deployed("probbbc.service").contains("\nMemoryMax=")
            && deployed("compose.yaml").contains(" mem_limit:")
    );
    analyze(&["security", "--offline=true", "--threshold=20"]);
}

#[test]
fn the_example_configs_serve_as_an_ordinary_user() {
    for config in ["probbbc.toml", "compose.toml"] {
        let sandbox = Sandbox::new();
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        sandbox.write("token", "a-token-made-up-for-this-test").write("lab.pem", identity.cert.pem());
        sandbox.write("lab.key", identity.signing_key.serialize_pem());
        sandbox.write("lab.toml", deployed(config).replace("/run/secrets/", ""));
        let mut command = as_ordinary_user(&sandbox);
        command.args(crate::daemon::SERVE).arg("127.0.0.1:0");
        let (_process, address) = listen(&mut command, &sandbox);

        let tls: &[&str] = if config == "compose.toml" { &["--ca", "lab.pem"] } else { &[] };
        let ask = |arguments: &[&str]| {
            sandbox
                .probbbc(&[arguments, tls, &["--server", &address, "--token-file", "token"]].concat())
                .exits(0)
        };
        ask(&["targets"]).shows("mqtt");
        let id = ask(&["submit", project_path("specs/robot.toml").to_str().unwrap(), "--max-steps", "2000"])
            .stdout;
        ask(&["watch", id.trim()]).shows("Probability");
        assert_ne!(
            fs::metadata(sandbox.path(&format!("data/runs/{}/result.json", id.trim()))).unwrap().uid(),
            0
        );
    }
}
