//! UUCP lock files, with which minicom, cu and ser2net claim a port (Filesystem Hierarchy Standard, 5.9).

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::signal::kill;
use nix::unistd::Pid;

const FOLDER: &str = "/var/lock";
/// A process id, and the names that some programs put after it.
const MAX_LOCK_BYTES: u64 = 256;

/// Removed when it is dropped.
pub(super) struct LockFile(PathBuf);

impl LockFile {
    /// The lock file of `port` and its owner, if that is another process and still runs.
    pub(super) fn holder(port: &Path) -> Option<(PathBuf, Pid)> {
        // A program may have named the lock after the link that it was given.
        let names = [port.canonicalize().ok()?, port.to_owned()];
        names.iter().filter_map(|name| lock_path(name)).find_map(|path| {
            let owner = owner(&path).filter(|&owner| owner != Pid::this() && is_running(owner))?;
            Some((path, owner))
        })
    }

    /// Claims `port` if the folder can be written. The port's own locks hold in any case.
    pub(super) fn create(port: &Path) -> Option<Self> {
        let path = lock_path(&port.canonicalize().ok()?)?;
        if owner(&path).is_some_and(|owner| !is_running(owner)) {
            fs::remove_file(&path).ok()?;
        }
        let mut file = File::create_new(&path).ok()?;
        let lock = Self(path);
        file.set_permissions(Permissions::from_mode(0o644)).ok()?;
        file.write_all(format!("{:>10}\n", std::process::id()).as_bytes()).ok().map(|()| lock)
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// `LCK..ttyUSB0`, or `LCK..pts_3` for a device in a folder below /dev.
fn lock_path(port: &Path) -> Option<PathBuf> {
    let name = port.strip_prefix("/dev").ok()?.to_str()?.replace('/', "_");
    Some(Path::new(FOLDER).join(format!("LCK..{name}")))
}

fn owner(path: &Path) -> Option<Pid> {
    // Anyone may write to the folder, so the name could be a pipe or a link.
    let flags = (OFlag::O_NONBLOCK | OFlag::O_NOFOLLOW).bits();
    let mut text = String::new();
    let file = File::options().read(true).custom_flags(flags).open(path).ok()?;
    file.take(MAX_LOCK_BYTES).read_to_string(&mut text).ok()?;
    text.split_whitespace().next()?.parse().ok().filter(|&id| id > 0).map(Pid::from_raw)
}

fn is_running(process: Pid) -> bool {
    kill(process, None) != Err(Errno::ESRCH)
}
