//! The real firmware on QEMU, and the real ser2net.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{eventually, free_port};

pub fn firmware() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../adapters/firmware")
}

/// A program that is killed when this is dropped.
pub struct Background {
    child: Child,
    folder: TempDir,
}

impl Background {
    fn start(folder: TempDir, command: &mut Command) -> Self {
        let output = File::create(folder.path().join("output")).unwrap();
        command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output);
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
        Self { child, folder }
    }

    /// What the program has printed. It must still be running.
    fn output(&mut self) -> String {
        let status = self.child.try_wait().unwrap();
        let output = fs::read_to_string(self.folder.path().join("output")).unwrap();
        assert!(status.is_none(), "the program ended: {output}");
        output
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Builds the logger and starts it on QEMU. Returns its pty too.
pub fn emulator() -> (Background, PathBuf) {
    let folder = TempDir::new().unwrap();
    let mut command = Command::new(firmware().join("logger/emulate"));
    command.arg(folder.path());
    let mut qemu = Background::start(folder, &mut command);
    let port = eventually("QEMU's pty", || {
        let output = qemu.output();
        Some(output.split_once("redirected to ")?.1.split_once(' ')?.0.into())
    });
    (qemu, port)
}

/// Starts a device of `specs/serial/devices`. Returns its pty too.
pub fn demo_device(name: &str) -> (Background, String) {
    let folder = TempDir::new().unwrap();
    let mut command = Command::new(firmware().join("../../specs/serial/devices").join(name));
    command.arg(folder.path());
    let mut device = Background::start(folder, &mut command);
    let port = eventually("the device's pty", || {
        let output = device.output();
        Some(format!("/dev/pts/{}", output.split_once("/dev/pts/")?.1.split_once([' ', '\n'])?.0))
    });
    (device, port)
}

/// Serves `device` on loopback, for the `scheme` `tcp` or `rfc2217`. Returns its URL too.
pub fn ser2net(device: &Path, scheme: &str) -> (Background, String) {
    let number = free_port();
    let telnet = if scheme == "rfc2217" { "telnet(rfc2217)," } else { "" };
    let folder = TempDir::new().unwrap();
    let config = folder.path().join("ser2net.yaml");
    let lines = [
        "connection: &board".to_owned(),
        format!("  accepter: {telnet}tcp(nodelay),127.0.0.1,{number}"),
        format!(
            "  connector: serialdev(nouucplock),{},115200n81,local",
            device.canonicalize().unwrap().display()
        ),
        "  options:\n    chardelay: false\n".to_owned(),
    ];
    fs::write(&config, lines.join("\n")).unwrap();
    // Debian keeps it out of an ordinary user's PATH.
    let program = Some("/usr/sbin/ser2net").filter(|path| Path::new(path).exists()).unwrap_or("ser2net");
    let mut server = Background::start(folder, Command::new(program).args(["-d", "-c"]).arg(config));
    // ser2net serves one client at a time, so a trial connection could lock the test out.
    let listening = format!("0100007F:{number:04X} 00000000:0000 0A");
    eventually("ser2net to listen", || {
        server.output();
        fs::read_to_string("/proc/net/tcp").unwrap().contains(&listening).then_some(())
    });
    (server, format!("{scheme}://127.0.0.1:{number}"))
}
