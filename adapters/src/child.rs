//! Programs that a run starts. Each ends with the run, and so does its process group, or on a terminal its whole
//! session. A child that leaves those lives on, as does a service that a command has started before it succeeded.

mod family;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::Pid;
use regex::bytes::Regex;
use tokio::io::{AsyncRead, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use self::family::Family;
use crate::lines::read_line;
use crate::log::{Log, escape};
use crate::redaction::Redaction;
use crate::spec_error::SpecError;
use crate::target::{Fault, FaultKind};
use crate::text::values::fill;
use crate::traffic::Channel;

pub(crate) const PORT_PLACEHOLDER: &str = "{port}";
/// Enough for a backtrace.
const KEPT_LINES: usize = 40;
/// How long the last output of a program that has ended may take to come through its pipes.
const DRAIN_TIME: Duration = Duration::from_millis(200);

type LastLines = Arc<Mutex<VecDeque<String>>>;

/// A command from a spec. It runs without a shell, in the spec's folder.
#[derive(Clone)]
pub(crate) struct Program {
    path: PathBuf,
    arguments: Vec<String>,
    /// They go into the arguments last of all, so that nothing in them is taken for a placeholder.
    values: BTreeMap<String, String>,
    folder: PathBuf,
    instance: usize,
    environment: Vec<(&'static str, String)>,
    unset: &'static [&'static str],
    redaction: Arc<Redaction>,
    ready: Option<Regex>,
}

impl Program {
    /// Checks `command`, the value of `key`.
    pub(crate) fn new(key: &str, command: &[String], folder: &Path) -> Result<Self, SpecError> {
        let Some((name, arguments)) = command.split_first().filter(|(name, _)| !name.is_empty()) else {
            return Err(SpecError::new(
                key,
                r#"name a program and its arguments, like ["python3", "device.py"]"#,
            ));
        };
        let folder =
            std::path::absolute(folder.join(".")).map_err(|error| SpecError::new(key, error.to_string()))?;
        let path = if name.contains('/') { folder.join(name) } else { name.into() };
        Ok(Self {
            path,
            arguments: arguments.to_vec(),
            values: BTreeMap::new(),
            folder,
            instance: 0,
            environment: Vec::new(),
            unset: &[],
            redaction: Arc::default(),
            ready: None,
        })
    }

    /// Tells the program, as `PROBBBC_INSTANCE`, which copy of the target it serves.
    pub(crate) fn with_instance(self, instance: usize) -> Self {
        Self { instance, ..self }
    }

    /// Puts each of the `values` in the place of its `{name}`.
    pub(crate) fn with_values(self, values: BTreeMap<String, String>) -> Self {
        Self { values, ..self }
    }

    /// Adds `variables` to the program's environment.
    pub(crate) fn with_environment(
        mut self,
        variables: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Self {
        self.environment.extend(variables);
        self
    }

    pub(crate) fn name(&self) -> impl std::fmt::Display {
        self.path.file_name().unwrap_or_default().display()
    }

    pub(crate) fn holds(&self, placeholder: &str) -> bool {
        self.arguments.iter().any(|argument| argument.contains(placeholder))
    }

    /// Keeps the variables with these `names` from the program.
    pub(crate) fn without_environment(self, names: &'static [&'static str]) -> Self {
        Self { unset: names, ..self }
    }

    pub(crate) fn with_argument(mut self, argument: String) -> Self {
        self.arguments.push(argument);
        self
    }

    pub(crate) fn is_named(&self, name: &str) -> bool {
        self.path.ends_with(name)
    }

    pub(crate) fn has_argument(&self, fits: impl Fn(&str) -> bool) -> bool {
        self.arguments.iter().any(|argument| fits(argument))
    }

    /// Puts `value` in the place of `placeholder` in every argument.
    pub(crate) fn replacing(self, placeholder: &str, value: &str) -> Self {
        if self.values.contains_key(placeholder.trim_matches(['{', '}'])) {
            return self;
        }
        let arguments = self.arguments.iter().map(|argument| argument.replace(placeholder, value)).collect();
        Self { arguments, ..self }
    }

    /// Blanks `secret` out of all that the program prints.
    pub(crate) fn hiding(mut self, secret: &str) -> Self {
        secret.lines().for_each(|line| Arc::make_mut(&mut self.redaction).add_exactly(line));
        self
    }

    /// Has the program count as starting until a line of its output fits `pattern`.
    pub(crate) fn ready_at(self, pattern: &regex::Regex) -> Self {
        Self { ready: Regex::new(pattern.as_str()).ok(), ..self }
    }

    /// Starts the program with all its output going to the log.
    pub(crate) fn start(&self, log: &Log) -> Result<Running, Fault> {
        let (mut running, _, stdout) = self.start_piped(log)?;
        running.log_output(stdout, Channel::Stdout, log);
        Ok(running)
    }

    /// Starts the program with its standard error going to the log.
    pub(crate) fn start_piped(&self, log: &Log) -> Result<(Running, ChildStdin, ChildStdout), Fault> {
        let mut command = self.command();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // In a process group of its own, the program does not get Ctrl-C, and can be killed with its
        // children.
        command.process_group(0);
        let mut running = self.spawn(command, Family::Group)?;
        let child = &mut running.child;
        let (Some(stdin), Some(stdout), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            unreachable!("a child that was just spawned has its three pipes");
        };
        running.log_output(stderr, Channel::Stderr, log);
        Ok((running, stdin, stdout))
    }

    /// Starts the program in a session of its own, with `terminal` as its controlling terminal.
    #[allow(unsafe_code)]
    pub(crate) fn start_on_terminal(&self, terminal: OwnedFd) -> Result<Running, Fault> {
        let mut command = self.command();
        let copy = || terminal.try_clone().map_err(|error| self.cannot_start(&error));
        command.stdin(copy()?).stdout(copy()?).stderr(copy()?);
        // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
        unsafe {
            command.pre_exec(|| {
                nix::unistd::setsid()?;
                nix::errno::Errno::result(nix::libc::ioctl(0, nix::libc::TIOCSCTTY as _, 0))?;
                Ok(())
            });
        }
        self.spawn(command, Family::Session)
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        let arguments = self.arguments.iter().map(|argument| fill(argument, |name| self.values.get(name)));
        command.args(arguments).current_dir(&self.folder).kill_on_drop(true);
        command.env("PROBBBC_INSTANCE", self.instance.to_string()).envs(self.environment.clone());
        self.unset.iter().for_each(|name| _ = command.env_remove(name));
        die_with_this_thread(&mut command);
        command
    }

    /// `command` must make its program the leader of such a `family`.
    fn spawn(&self, mut command: Command, family: fn(Pid) -> Family) -> Result<Running, Fault> {
        let child = command.spawn().map_err(|error| self.cannot_start(&error))?;
        let family = child.id().map(|id| family(Pid::from_raw(id.cast_signed())));
        Ok(Running {
            child,
            family,
            guard: family.and_then(Family::spawn_guard),
            redaction: self.redaction.clone(),
            awaited: Arc::new(self.ready.clone().into()),
            last_lines: LastLines::default(),
            output_loggers: Vec::new(),
        })
    }

    /// Runs the program to its end. It is a fault if it fails.
    pub(crate) async fn run(&self, log: &Log) -> Result<(), Fault> {
        let mut running = self.start(log)?;
        if running.wait().await.is_some_and(|status| status.success()) {
            running.detach();
            return Ok(());
        }
        let message = format!("`{}` {}", self.path.display(), running.describe_exit().await);
        Err(Fault::new(FaultKind::Gone, message))
    }

    fn cannot_start(&self, error: &io::Error) -> Fault {
        let (kind, remedy) = match error.kind() {
            io::ErrorKind::NotFound => (
                FaultKind::Fatal,
                "; a bare name is looked up in PATH, ./NAME in the spec's folder, and each argument is a string of its own",
            ),
            io::ErrorKind::PermissionDenied => (FaultKind::Fatal, "; make it executable with chmod +x"),
            _ => (FaultKind::Gone, ""),
        };
        Fault::new(kind, format!("cannot start `{}`: {error}{remedy}", self.path.display()))
    }
}

/// Reads the value of `key`, such as `KILL` or `SIGTERM`.
pub(crate) fn parse_signal(key: &str, name: &str) -> Result<Signal, SpecError> {
    format!("SIG{}", name.to_uppercase().trim_start_matches("SIG")).parse().map_err(|_| {
        SpecError::new(key, format!(r#"{name:?} is no signal; write one like "KILL" or "TERM""#))
    })
}

/// A fallback for hosts without a shell for [`Family::spawn_guard`]. It does not kill the program's children, nor a
/// program that changes its user, as a broker started by root does.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn die_with_this_thread(command: &mut Command) {
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe {
        command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?));
    }
}

#[cfg(not(target_os = "linux"))]
fn die_with_this_thread(_: &mut Command) {}

/// A started program. Dropping it kills its whole family.
pub(crate) struct Running {
    child: Child,
    family: Option<Family>,
    guard: Option<Child>,
    redaction: Arc<Redaction>,
    /// The pattern for the line with which it says that it is ready, until that has come.
    awaited: Arc<Mutex<Option<Regex>>>,
    last_lines: LastLines,
    output_loggers: Vec<JoinHandle<()>>,
}

impl Running {
    /// Copies the lines from `pipe` to the log, and keeps the last of them.
    fn log_output(&mut self, pipe: impl AsyncRead + Unpin + Send + 'static, channel: Channel, log: &Log) {
        let (log, last_lines, redaction) = (log.clone(), self.last_lines.clone(), self.redaction.clone());
        let awaited = self.awaited.clone();
        self.output_loggers.push(tokio::spawn(async move {
            let (mut reader, mut line) = (BufReader::new(pipe), Vec::new());
            while read_line(&mut reader, &mut line).await.is_ok() && !line.is_empty() {
                awaited
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .take_if(|it| it.is_match(line.trim_ascii()));
                let mut shown = escape(line.trim_ascii_end());
                redaction.apply(&mut shown);
                log.transcribe(channel, shown.as_bytes());
                let mut last_lines = last_lines.lock().unwrap_or_else(PoisonError::into_inner);
                if last_lines.len() == KEPT_LINES {
                    last_lines.pop_front();
                }
                last_lines.push_back(shown);
            }
        }));
    }

    /// Waits for the program to end. The future may be dropped.
    pub(crate) async fn wait(&mut self) -> Option<ExitStatus> {
        self.child.wait().await.ok()
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.awaited.lock().unwrap_or_else(PoisonError::into_inner).is_none()
    }

    pub(crate) fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    /// Sends `signal` to the program and its children, and kills them if they have not ended within `limit`.
    /// Returns whether they have.
    pub(crate) async fn end(&mut self, signal: Signal, limit: Duration) -> bool {
        self.family.inspect(|family| family.signal(signal));
        let ended = async {
            let _ = self.child.wait().await;
            // A wrapper may end before the server behind it has saved its state. That server holds the pipes.
            while signal != Signal::SIGKILL && self.output_loggers.iter().any(|it| !it.is_finished()) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let has_ended = timeout(limit, ended).await.is_ok();
        self.stop(Duration::ZERO).await;
        has_ended
    }

    /// Sends SIGTERM to the program and its children.
    pub(crate) fn ask_to_end(&self) {
        self.family.inspect(|family| family.signal(Signal::SIGTERM));
    }

    /// Gives the program `grace` to end by itself, then kills its family and reaps it.
    pub(crate) async fn stop(&mut self, grace: Duration) {
        let _ = timeout(grace, self.wait()).await;
        self.kill_family();
        self.wait().await;
        self.drain().await;
    }

    /// Lets the children of the program live on, because a command that restarts a service wants that service
    /// to stay.
    fn detach(&mut self) {
        self.family = None;
        if let Some(guard) = &mut self.guard {
            let _ = guard.start_kill();
        }
    }

    fn kill_family(&mut self) {
        self.family.take().inspect(|family| family.kill());
        self.detach();
    }

    async fn drain(&mut self) {
        let _ = timeout(DRAIN_TIME, futures_util::future::join_all(self.output_loggers.drain(..))).await;
    }

    pub(crate) fn has_logged(&self) -> bool {
        !self.last_lines.lock().unwrap_or_else(PoisonError::into_inner).is_empty()
    }

    /// The last lines that the program logged, escaped.
    pub(crate) fn last_lines(&self) -> Vec<String> {
        self.last_lines.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().collect()
    }

    /// How the program ended and what it printed last, to follow the program's name in a message.
    pub(crate) async fn describe_exit(&mut self) -> String {
        let Ok(Some(status)) = timeout(DRAIN_TIME, self.wait()).await else {
            return "closed its pipes".into();
        };
        self.kill_family();
        self.drain().await;
        match self.last_lines().iter().rfind(|line| !line.is_empty()) {
            Some(line) => format!("ended ({status}), last saying: {line:.300}"),
            None => format!("ended ({status})"),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill_family();
    }
}
