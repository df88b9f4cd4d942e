//! A program on a pseudo-terminal.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::{fmt, io};

use async_trait::async_trait;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::libc;
use nix::pty::{PtyMaster, Winsize, grantpt, posix_openpt, unlockpt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::program::{Folder, OwnProgram};
use super::{Endpoint, Facts, Link, bytes_if_any, some_bytes};
use crate::adapter::Instance;
use crate::child::Program;
use crate::target::{Fault, FaultKind};

const SIZE: Winsize = Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };

pub(crate) struct Pty {
    program: OwnProgram,
    /// Outlives each link, as closing it would hang the program up.
    master: Option<PtyLink>,
    folder: Folder,
}

impl Pty {
    pub(crate) fn new(program: Program, instance: &Instance) -> Self {
        // The user's own terminal type would make a run depend on where it was started.
        let program = program.with_environment([("TERM", "dumb".into())]);
        Self { program: OwnProgram::new(program, instance), master: None, folder: Folder::default() }
    }
}

#[async_trait]
impl Endpoint for Pty {
    async fn open(&mut self) -> Result<Box<dyn Link>, Fault> {
        let gone = |message: &str| Fault::new(FaultKind::Gone, message);
        if self.program.needs_start().await? {
            let (master, terminal) =
                open_pty().map_err(|error| gone(&format!("cannot open a pseudo-terminal: {error}")))?;
            let running = self.folder.fill_in(self.program.program.clone())?.start_on_terminal(terminal)?;
            self.program.note_started(running);
            self.master = Some(master);
        }
        let master = self.master.clone().ok_or_else(|| gone("`command` has closed its terminal"))?;
        self.program.note_opened();
        Ok(Box::new(master))
    }

    fn facts(&self) -> Facts {
        Facts {
            opening_remedy: "check `command`",
            loss_remedy: "run it by hand to see why it ends",
            has_baud: false,
            will_come: Some(!self.program.is_down()),
            ..Facts::REMOTE
        }
    }

    fn note_error(&mut self, _: &io::Error) {
        self.master = None;
    }

    fn program(&mut self) -> Option<&mut OwnProgram> {
        Some(&mut self.program)
    }

    fn fill_in(&mut self, command: Program) -> Result<Program, Fault> {
        self.folder.fill_in(command)
    }

    fn empty_folder(&self) -> Result<(), Fault> {
        self.folder.empty()
    }

    async fn close(&mut self) {
        // An interactive shell ignores SIGTERM, but not the hang-up.
        self.master = None;
        self.program.close().await;
    }
}

impl fmt::Display for Pty {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the program {}", self.program.program.name())
    }
}

/// Both ends close on `exec`, which `openpty` cannot promise while other threads start programs.
#[allow(unsafe_code)]
fn open_pty() -> io::Result<(PtyLink, OwnedFd)> {
    let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
    grantpt(&master)?;
    unlockpt(&master)?;
    #[cfg(target_os = "linux")]
    let name = nix::pty::ptsname_r(&master)?;
    #[cfg(not(target_os = "linux"))]
    let name = {
        static ONE_AT_A_TIME: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let _lock = ONE_AT_A_TIME.lock();
        // SAFETY: the lock keeps other threads from overwriting the name before it is copied.
        unsafe { nix::pty::ptsname(&master) }?
    };
    let terminal = File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(name)?;
    // SAFETY: the descriptor is open, and this request only reads the `Winsize` that it is given.
    Errno::result(unsafe { libc::ioctl(terminal.as_raw_fd(), libc::TIOCSWINSZ, &SIZE) })?;
    // SAFETY: `master` owns its descriptor, and never changes it.
    let master = unsafe { AsyncFd::register(master) }?;
    Ok((PtyLink(master.into()), terminal.into()))
}

#[derive(Clone)]
struct PtyLink(Arc<AsyncFd<PtyMaster>>);

fn read(master: &PtyMaster, buffer: &mut [u8]) -> io::Result<usize> {
    match nix::unistd::read(master, buffer) {
        Err(Errno::EIO) => Err(io::Error::other("it has ended")),
        read => Ok(read?),
    }
}

#[async_trait]
impl Link for PtyLink {
    async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        some_bytes(self.0.async_io(Interest::READABLE, |master| read(master, buffer)).await?)
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        bytes_if_any(read(self.0.get_ref(), buffer))
    }

    async fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let mut ready = self.0.writable().await?;
            let is_closed = ready.ready().is_write_closed();
            match ready.try_io(|master| Ok(nix::unistd::write(master, bytes)?)) {
                Ok(count) => bytes = &bytes[count?..],
                // A terminal that is full and hung up stays ready for ever.
                Err(_) if is_closed => return Err(io::Error::other("it has ended")),
                Err(_) => {}
            }
        }
        Ok(())
    }
}
