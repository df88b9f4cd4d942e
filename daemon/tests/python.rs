//! The Python package: built as a wheel, installed outside the checkout, and used with the real binary.

use std::fs;
use std::process::Command;

use probbbc_daemon_testing::{daemon, support};

use self::daemon::Daemon;
use self::support::deadline::Finish;
use self::support::{Ended, Sandbox, project_path};

/// Python in the sandbox, where it finds the installed wheel and the binary under test.
fn python(sandbox: &Sandbox) -> Command {
    let mut command = Command::new(project_path("target/venvs/python/bin/python"));
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("PROBBBC_")) {
        command.env_remove(name);
    }
    command.current_dir(sandbox.path("")).env("PROBBBC", env!("CARGO_BIN_EXE_probbbc"));
    command.env("PYTHONPATH", sandbox.path("site")).env("TMPDIR", sandbox.path(""));
    command
}

#[track_caller]
fn succeed(command: &mut Command) -> Ended {
    Ended::from(command.finish()).exits(0)
}

/// Builds the source archive and the wheel from that, and installs the wheel in the sandbox.
fn install_wheel(sandbox: &Sandbox) {
    succeed(
        python(sandbox).args(["-m", "build", "--no-isolation", "-o", "dist"]).arg(project_path("python")),
    );
    let wheel = format!("dist/probbbc-{}-py3-none-any.whl", env!("CARGO_PKG_VERSION"));
    succeed(python(sandbox).args(["-m", "pip", "install", "--no-index", "--no-deps", "-t", "site", &wheel]));
}

/// Runs one file of `python/tests`.
fn pytest(file: &str) {
    let sandbox = Sandbox::new();
    install_wheel(&sandbox);
    for name in ["conftest.py", file] {
        sandbox.write(name, fs::read(project_path("python/tests").join(name)).unwrap());
    }
    succeed(python(&sandbox).args(["-m", "pytest", file]));
}

#[test]
fn the_examples_in_the_readme_do_what_it_says() {
    let daemon = Daemon::start(
        "[targets.board-1]
        kind = 'process'
        command = ['sh', '-c', 'while read -r request; do echo idle; done']
        inputs = ['ping']",
    );
    install_wheel(&daemon.sandbox);
    let readme = fs::read_to_string(project_path("python/README.md")).unwrap();
    for block in readme.split("```python\n# ").skip(1) {
        let (name, code) = block.split_once("```").unwrap().0.split_once('\n').unwrap();
        daemon.sandbox.write(&format!("examples/{name}"), code);
    }
    let mut pytest = python(&daemon.sandbox);
    pytest.args(["-m", "pytest", "examples"]).env("PROBBBC_SERVER", &daemon.address);
    // The seeds make the verdicts the same in every run of this test.
    pytest.env("PROBBBC_SEARCH__SEED", "1");
    daemon.sandbox.write("examples/conftest.py", "import random\nrandom.seed(1)\n");
    Ended::from(pytest.finish())
        .exits(1)
        .shows("1 failed, 3 passed")
        .shows("FAILED examples/test_gateway.py::test_the_old_gateway_never_crashes")
        .shows("Example")
        .shows("RuntimeError: the backlog was sent before the handshake");
}

#[test]
fn results() {
    pytest("test_results.py");
}

#[test]
fn objects() {
    pytest("test_objects.py");
}

#[test]
fn client() {
    pytest("test_client.py");
}
