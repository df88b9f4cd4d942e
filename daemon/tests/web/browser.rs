//! The page in headless Chromium. `browser.py` has the steps, and starts the daemon itself, to kill it midway.

use crate::{python, secured_daemon, trap};

const PROGRAM: &str = env!("CARGO_BIN_EXE_probbbc");

#[test]
fn a_run_is_submitted_followed_steered_and_replayed_and_a_lost_daemon_shows() {
    python(&trap::sandbox(), "browser.py", &["workflow", PROGRAM]);
}

#[test]
fn text_from_a_device_stays_text() {
    python(&trap::sandbox(), "browser.py", &["hostile_text", PROGRAM]);
}

#[test]
fn a_browser_signs_in_over_tls() {
    let mut daemon = secured_daemon(&format!("[targets.board]\n{}", trap::MODEL));
    daemon.stop(nix::sys::signal::Signal::SIGTERM).exits(0);
    python(&daemon.sandbox, "browser.py", &["sign_in", PROGRAM]);
}
