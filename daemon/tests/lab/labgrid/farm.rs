//! A real labgrid coordinator and exporter on loopback, with scripted boards behind ser2net.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{env, fs, thread};

use crate::lab::programs::{self, ser2net};
use crate::lab::pty::{Counter, Plugged, plug};
use crate::support::deadline::Finish;
use crate::support::{Ended, Sandbox, project_path, wait_until};
use crate::trap::Background;

/// `a` and `b` are alike. `switched` has a power switch and is off, and `both` names the consoles of `a` and `b`.
/// `wired` is `switched` with a second switch, which has no driver.
const PLACES: &str = "
a: { tags: { board: counter }, aliases: [first], matches: [{ exporter: '*', group: a, cls: '*' }] }
b: { tags: { board: counter }, matches: [{ exporter: '*', group: b, cls: '*' }] }
switched: { matches: [{ exporter: '*', group: switched, cls: '*' }] }
wired:
  matches:
  - { exporter: '*', group: extra, cls: NetworkPowerPort, name: fan }
  - { exporter: '*', group: switched, cls: NetworkSerialPort, name: NetworkSerialPort }
  - { exporter: '*', group: switched, cls: NetworkPowerPort, name: NetworkPowerPort, rename: main }
bare: { matches: [] }
both:
  matches:
  - { exporter: '*', group: a, cls: NetworkSerialPort, name: NetworkSerialPort, rename: left }
  - { exporter: '*', group: b, cls: NetworkSerialPort, name: NetworkSerialPort, rename: right }
";

/// What the test sees of a board, and sets.
#[derive(Default)]
pub(super) struct Board {
    pub(super) steps: AtomicU64,
    pub(super) is_off: AtomicBool,
    pub(super) is_at_9600_baud: AtomicBool,
}

pub(super) struct Farm {
    /// The boards of `a`, `b` and `switched`.
    pub(super) boards: [Arc<Board>; 3],
    pub(super) address: String,
    services: Vec<Background>,
    _consoles: Vec<(programs::Background, Plugged)>,
    folder: Sandbox,
}

impl Farm {
    pub(super) fn start() -> Self {
        let (folder, boards) = (Sandbox::new(), <[Arc<Board>; 3]>::default());
        boards[2].is_off.store(true, Ordering::Relaxed);
        let (mut consoles, mut resources) = (Vec::new(), String::new());
        for (name, board) in ["a", "b", "switched"].into_iter().zip(&boards) {
            let plugged = plug_counter(&folder, name, board.clone());
            let (scheme, protocol) = if name == "b" { ("tcp", "raw") } else { ("rfc2217", "rfc2217") };
            let (server, url) = ser2net(&folder.path(name), scheme);
            let port = url.rsplit(':').next().unwrap();
            resources += &format!(
                "{name}:\n  NetworkSerialPort: {{ host: 127.0.0.1, port: {port}, protocol: {protocol}, speed: 9600 }}\n"
            );
            consoles.push((server, plugged));
        }
        let switch = serve_power_switch(boards[2].clone());
        resources += &format!("  NetworkPowerPort: {{ model: rest, host: '{switch}', index: 0 }}\n");
        resources += "extra:
  fan: { cls: NetworkPowerPort, model: missing, host: 127.0.0.1, index: 1 }\n";
        folder.write("places.yaml", PLACES).write("exporter.yaml", resources);
        let mut farm =
            Self { boards, address: "127.0.0.1:0".into(), services: Vec::new(), _consoles: consoles, folder };
        farm.start_services();
        farm
    }

    /// Starts the coordinator, on the address that it had, and then the exporter.
    pub(super) fn start_services(&mut self) {
        self.start_service("coordinator", &["--listen", &self.address.clone()], "listening on ");
        self.address =
            self.coordinator_log().split("listening on ").nth(1).unwrap().lines().next().unwrap().into();
        self.start_exporter();
    }

    pub(super) fn start_exporter(&mut self) {
        let flags = [
            "--coordinator",
            &self.address.clone(),
            "--name",
            "shelf",
            "--hostname",
            "127.0.0.1",
            "exporter.yaml",
        ];
        self.start_service("exporter", &flags, "creating poll task");
    }

    fn start_service(&mut self, name: &str, flags: &[&str], ready: &str) {
        let log_name = format!("{name}.log");
        let log = fs::File::create(self.folder.path(&log_name)).unwrap();
        let mut command = self.program(name);
        command.args(flags).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut child = command.spawn().expect("labgrid is missing; run scripts/install-test-tools");
        wait_until("labgrid has started", || {
            let log = self.folder.read(&log_name);
            assert!(child.try_wait().unwrap().is_none(), "{log}");
            log.split_once(ready).is_some_and(|(_, rest)| rest.contains('\n'))
        });
        self.services.push(Background(Some(child)));
    }

    pub(super) fn kill_exporter(&mut self) {
        self.services.pop();
    }

    pub(super) fn kill_services(&mut self) {
        self.services.clear();
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(project_path(&format!("target/venvs/labgrid/bin/labgrid-{name}")));
        command.current_dir(self.folder.path("")).env("PYTHONUNBUFFERED", "1");
        self.isolate(&mut command);
        command
    }

    /// Gives `command` this farm's client and state folder, and none of the caller's settings for labgrid.
    pub(super) fn isolate(&self, command: &mut Command) {
        for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("LG_")) {
            command.env_remove(name);
        }
        let path =
            format!("{}:{}", project_path("target/venvs/labgrid/bin").display(), env::var("PATH").unwrap());
        command
            .env("PATH", path)
            .env("XDG_STATE_HOME", self.folder.path("state"))
            .env("no_proxy", "127.0.0.1");
    }

    /// Runs `labgrid-client` as the user `desk/kim`.
    #[track_caller]
    pub(super) fn kim(&self, arguments: &[&str]) -> String {
        let mut command = self.program("client");
        command.envs([
            ("LG_COORDINATOR", self.address.as_str()),
            ("LG_HOSTNAME", "desk"),
            ("LG_USERNAME", "kim"),
        ]);
        Ended::from(command.args(arguments).finish()).exits(0).stdout
    }

    fn coordinator_log(&self) -> String {
        self.folder.read("coordinator.log")
    }

    /// Who has acquired `place` so far, by the coordinator's own log, with "" for each release.
    pub(super) fn owners(&self, place: &str) -> Vec<String> {
        let (log, prefix) = (self.coordinator_log(), format!("{place}: place "));
        let events = log.lines().filter_map(|line| line.strip_prefix(&prefix));
        events.map(|event| event.strip_prefix("acquired by ").unwrap_or_default().into()).collect()
    }

    /// Who has `place` now, or "".
    pub(super) fn owner(&self, place: &str) -> String {
        self.owners(place).pop().unwrap_or_default()
    }

    /// How many records of leases the user's state folder holds.
    pub(super) fn records(&self) -> usize {
        fs::read_dir(self.folder.path("state/probbbc/labgrid")).unwrap().count()
    }

    pub(super) fn steps(&self, board: usize) -> u64 {
        self.boards[board].steps.load(Ordering::Relaxed)
    }

    #[track_caller]
    pub(super) fn wait_for_steps(&self, board: usize) {
        let before = self.steps(board);
        wait_until("the board takes steps", || self.steps(board) > before + 10);
    }
}

fn plug_counter(folder: &Sandbox, name: &str, board: Arc<Board>) -> Plugged {
    plug(&folder.path(name), move |port| {
        Counter::serve(port, |port, request, answer| {
            if !board.is_off.load(Ordering::Relaxed) {
                let baud = nix::sys::termios::cfgetospeed(&port.settings());
                board.is_at_9600_baud.store(baud == nix::sys::termios::BaudRate::B9600, Ordering::Relaxed);
                board.steps.fetch_add(request.starts_with("step").into(), Ordering::Relaxed);
                // A slow board leaves the processors to the other tests.
                thread::sleep(std::time::Duration::from_millis(1));
                port.say(format!("{answer}\n"));
            }
        });
    })
}

/// A switch for labgrid's `rest` driver, which sends `0` or `1` as the body of a PUT. Returns its URL.
fn serve_power_switch(board: Arc<Board>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    thread::spawn(move || {
        for stream in listener.incoming().map(Result::unwrap) {
            let (mut reader, mut body) = (BufReader::new(&stream), [0]);
            reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).for_each(drop);
            reader.read_exact(&mut body).unwrap();
            board.is_off.store(&body == b"0", Ordering::Relaxed);
            (&stream).write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n").unwrap();
        }
    });
    url
}
