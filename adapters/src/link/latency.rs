//! The latency timer of FTDI's bridges, which by default holds each reply back for 16 ms.

use std::fs;
use std::path::{Path, PathBuf};

/// Where Linux keeps the settings of each bridge, by the name of its port.
pub(super) const BRIDGES: &str = "/sys/bus/usb-serial/devices";

/// A lowered timer. It is put back when this is dropped.
pub(super) struct LoweredTimer {
    file: PathBuf,
    before: u32,
}

impl LoweredTimer {
    /// Lowers the timer of `port`, if it has one among the `bridges`. An error is advice for the user.
    pub(super) fn new(bridges: &Path, port: &Path) -> Result<Option<Self>, String> {
        let name = port.canonicalize().ok().and_then(|path| Some(path.file_name()?.to_owned()));
        let file = bridges.join(name.unwrap_or_default()).join("latency_timer");
        let before = fs::read_to_string(&file).ok().and_then(|text| text.trim().parse().ok());
        let Some(before) = before.filter(|&time| time > 1) else { return Ok(None) };
        match fs::write(&file, "1") {
            Ok(()) => Ok(Some(Self { file, before })),
            Err(_) => Err(format!(
                "The USB bridge holds each reply back for {before} ms, which allows at most {} steps a second. Lower that with `echo 1 | sudo tee {}`.",
                1000 / before,
                file.display()
            )),
        }
    }
}

impl Drop for LoweredTimer {
    fn drop(&mut self) {
        let _ = fs::write(&self.file, self.before.to_string());
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use nix::unistd::{Uid, setfsuid};

    use super::*;

    #[test]
    fn the_timer_is_lowered_while_the_port_is_open_or_else_pointed_out() {
        let folder = tempfile::tempdir().unwrap();
        let (bridges, port) = (folder.path(), Path::new("/dev/null"));
        assert!(LoweredTimer::new(bridges, port).unwrap().is_none());

        let file = bridges.join("null/latency_timer");
        fs::create_dir(bridges.join("null")).and_then(|()| fs::write(&file, "16\n")).unwrap();
        let lowered = LoweredTimer::new(bridges, port).unwrap();
        assert_eq!(fs::read_to_string(&file).unwrap(), "1");
        drop(lowered);
        assert_eq!(fs::read_to_string(&file).unwrap(), "16");

        for (path, mode) in [(bridges, 0o755), (&file, 0o444)] {
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        // Root may write anything. This makes the thread an ordinary user.
        let user = setfsuid(Uid::from_raw(65534));
        let advice = LoweredTimer::new(bridges, port).err();
        setfsuid(user);
        assert!(advice.unwrap().contains("at most 62 steps a second"));
    }
}
