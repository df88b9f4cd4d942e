//! A scripted board on a real pty.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, poll};
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};

/// Opens the near end of a pty in raw mode.
pub fn open_raw(path: &Path) -> File {
    let file =
        File::options().read(true).write(true).custom_flags(OFlag::O_NOCTTY.bits()).open(path).unwrap();
    let mut settings = tcgetattr(&file).unwrap();
    cfmakeraw(&mut settings);
    tcsetattr(&file, SetArg::TCSANOW, &settings).unwrap();
    file
}

/// A board that is plugged in until its script ends or this is dropped.
pub struct Plugged {
    is_pulled: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// Runs `script` at the far end of a new pty, to which `link` then points.
pub fn plug(link: &Path, script: impl FnOnce(&mut Port) + Send + 'static) -> Plugged {
    let is_pulled = Arc::new(AtomicBool::new(false));
    let mut port =
        Port { file: None, link: link.to_owned(), unread: VecDeque::new(), is_pulled: is_pulled.clone() };
    port.plug_in();
    Plugged { is_pulled, thread: Some(thread::spawn(move || script(&mut port))) }
}

impl Drop for Plugged {
    fn drop(&mut self) {
        self.is_pulled.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "the board's script failed");
    }
}

/// The board's end of the line.
pub struct Port {
    file: Option<File>,
    link: PathBuf,
    unread: VecDeque<u8>,
    is_pulled: Arc<AtomicBool>,
}

impl Port {
    /// Comes back as a new pty behind the same link.
    pub fn plug_in(&mut self) {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let far = posix_openpt(flags).unwrap();
        grantpt(&far).and_then(|()| unlockpt(&far)).unwrap();
        let near = PathBuf::from(ptsname_r(&far).unwrap());
        drop(open_raw(&near));
        symlink(near, &self.link).unwrap();
        self.file = Some(OwnedFd::from(far).into());
    }

    pub fn pull_out(&mut self) {
        // The link goes first, as another test may be given this pty's number.
        let _ = fs::remove_file(&self.link);
        self.file = None;
        self.unread.clear();
    }

    pub fn is_plugged_in(&self) -> bool {
        self.file.is_some()
    }

    /// False once the test has dropped the board.
    pub fn is_in_use(&self) -> bool {
        !self.is_pulled.load(Ordering::Relaxed)
    }

    fn wait_for(&self, event: PollFlags) -> PollFlags {
        let mut watched = [PollFd::new(self.file.as_ref().unwrap().as_fd(), event)];
        let _ = poll(&mut watched, 10u8);
        let events = watched[0].revents().unwrap();
        if events == PollFlags::POLLHUP {
            thread::sleep(Duration::from_millis(2));
        }
        events
    }

    /// Waits until the host has the port open.
    pub fn await_host(&self) {
        while self.is_in_use() && self.wait_for(PollFlags::POLLIN).contains(PollFlags::POLLHUP) {}
    }

    fn read_available(&mut self) -> bool {
        let mut buffer = [0; 256];
        let count = self.file.as_ref().unwrap().read(&mut buffer).unwrap_or(0);
        self.unread.extend(&buffer[..count]);
        count > 0
    }

    /// The next byte, or `None` when the test is over.
    pub fn byte(&mut self) -> Option<u8> {
        while self.unread.is_empty() && self.is_in_use() {
            self.wait_for(PollFlags::POLLIN);
            self.read_available();
        }
        self.unread.pop_front()
    }

    /// The bytes that come together next, or `None` when the test is over.
    pub fn burst(&mut self) -> Option<Vec<u8>> {
        Some(std::iter::once(self.byte()?).chain(self.unread.drain(..)).collect())
    }

    /// The bytes that come within `time`.
    pub fn burst_within(&mut self, time: Duration) -> Vec<u8> {
        thread::sleep(time);
        while self.read_available() {}
        self.unread.drain(..).collect()
    }

    /// Whether no byte comes within `time`. It returns as soon as one does, and leaves it unread.
    pub fn is_quiet_for(&mut self, time: Duration) -> bool {
        let deadline = Instant::now() + time;
        while self.unread.is_empty() && Instant::now() < deadline {
            self.wait_for(PollFlags::POLLIN);
            self.read_available();
        }
        self.unread.is_empty()
    }

    /// The next line without its LF, or `None` when the test is over.
    pub fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        loop {
            match self.byte()? {
                b'\n' => return Some(String::from_utf8_lossy(&line).into_owned()),
                byte => line.push(byte),
            }
        }
    }

    /// Discards all input for a while, as a board does that boots.
    pub fn discard_input_for(&mut self, time: Duration) {
        self.burst_within(time);
    }

    pub fn say(&mut self, bytes: impl AsRef<[u8]>) {
        let mut rest = bytes.as_ref();
        while !rest.is_empty() && self.is_in_use() {
            match self.file.as_ref().unwrap().write(rest) {
                Ok(count) => rest = &rest[count..],
                Err(_) => drop(self.wait_for(PollFlags::POLLOUT)),
            }
        }
    }

    /// What the host has set.
    pub fn settings(&self) -> Termios {
        tcgetattr(self.file.as_ref().unwrap()).unwrap()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.pull_out();
    }
}

/// Firmware that speaks the line protocol. `up` answers `n1`, `n2` and so on, so a reply that comes
/// out of turn shows. `ask` repeats the count, and `quiet` answers with the empty set.
#[derive(Default)]
pub struct Counter(u32);

impl Counter {
    pub fn answer(&mut self, request: &str) -> String {
        match request {
            "reset" => self.0 = 0,
            "step up" => self.0 += 1,
            "step quiet" => return String::new(),
            _ => {}
        }
        format!("n{}", self.0)
    }

    /// Answers every request. `deliver` gets the request and its answer, and says what it likes.
    pub fn serve(port: &mut Port, mut deliver: impl FnMut(&mut Port, &str, &str)) {
        let mut counter = Self::default();
        while let Some(request) = port.line() {
            deliver(port, &request, &counter.answer(&request));
        }
    }

    pub fn serve_plainly(port: &mut Port) {
        Self::serve(port, |port, _, answer| port.say(format!("{answer}\n")));
    }
}
