//! The firmware that comes with the project.

use std::process::Command;

use probbbc_adapters::FaultKind;

use crate::lab::programs::{emulator, firmware};
use crate::*;

const LOGGER: &str = r"
prompt = '> '
echo = true
ready = '^logger 1'
on_reboot = 'reboot'
reset.send = 'reboot'
inputs = { mount = 'mount', sample = 'sample', eject = 'eject', sync = 'sync' }
replies = { ok = '^OK', error = '^ERR' }
";

#[tokio::test]
async fn the_logger_hangs_at_random_although_every_trace_begins_with_a_reboot() {
    let (qemu, port) = emulator();
    let factory = Fixture::empty().factory_at(port.to_str().unwrap(), LOGGER);
    support::conforms(&factory, &[("sample", "error"), ("sync", "ok")]).await;

    let mut device = factory.devices(1, &Log::default()).remove(0);
    let mut reboots = 0;
    for _ in 0..400 {
        device.reset().await.unwrap();
        for input in 0..3 {
            assert!(!device.step(input).await.unwrap().is_final());
        }
        reboots += u32::from(device.step(3).await.unwrap().holds("reboot"));
    }
    // Three mounts in four succeed, and one sync in two hangs: 150, with a deviation of 10.
    assert!((120..=180).contains(&reboots), "{reboots}");

    device.reset().await.unwrap();
    drop(qemu);
    assert_eq!(device.step(0).await.unwrap_err().kind, FaultKind::Gone);
}

#[test]
fn the_arduino_sketch_compiles_for_an_uno() {
    let folder = TempDir::new().unwrap();
    let output = Command::new("arduino-builder")
        .args(["-compile", "-fqbn", "arduino:avr:uno", "-tools", "/usr/bin"])
        .args(["-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder"])
        // Debian's Arduino core uses a macro that its AVR compiler does not define for C++.
        .args(["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__", "-build-path"])
        .arg(folder.path())
        .arg(firmware().join("arduino/line_protocol/line_protocol.ino"))
        .output()
        .expect("arduino-builder is missing; run scripts/test");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(folder.path().join("line_protocol.ino.hex").exists());
}
