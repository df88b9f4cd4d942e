//! Boards from a labgrid farm.

mod farm;

use std::fs::File;
use std::process::Command;
use std::sync::atomic::Ordering;

use nix::sys::signal::Signal;

use self::farm::Farm;
use crate::daemon::Daemon;
use crate::support::deadline::Finish;
use crate::support::{Ended, Sandbox, wait_until};
use crate::trap::Background;

const SHORT: &str = "search = { seed = 1, max_steps = 300, stop_early = false }\n";
const ENDLESS: &str = "search = { seed = 1, max_steps = 10_000_000, stop_early = false }\n";
const PROPERTY: &str = "property = 'F<=3 n3'\n";

/// The keys of a counter in `farm`, with these `keys` for labgrid.
fn target(farm: &Farm, keys: &str) -> String {
    format!(
        "kind = 'serial'\ninputs = ['up', 'ask']\nlinger = '0s'\nreset_timeout = '60s'\non_disconnect = 'crash'
        labgrid = {{ coordinator = '{}', {keys} }}\n",
        farm.address
    )
}

/// A folder in which `probbbc run` uses a farm.
struct User(Sandbox);

impl User {
    fn new(farm: &Farm, search: &str, keys: &str) -> Self {
        let sandbox = Sandbox::new();
        sandbox.write("spec.toml", format!("{PROPERTY}{search}[target]\n{}", target(farm, keys)));
        Self(sandbox)
    }

    fn command(&self, farm: &Farm, arguments: &[&str]) -> Command {
        let mut command = self.0.command(arguments);
        farm.isolate(&mut command);
        command
    }

    fn run(&self, farm: &Farm) -> Ended {
        self.command(farm, &["run", "spec.toml", "--out", "out"]).finish().into()
    }

    /// Starts the run, or resumes it. Its standard error goes to the file `notes`.
    fn start(&self, farm: &Farm) -> Background {
        let is_new = !self.0.path("out").exists();
        let arguments: &[&str] =
            if is_new { &["run", "spec.toml", "--out", "out"] } else { &["run", "--resume", "out"] };
        let file = |name| File::create(self.0.path(name)).unwrap();
        Background(Some(
            self.command(farm, arguments).stdout(file("summary")).stderr(file("notes")).spawn().unwrap(),
        ))
    }

    #[track_caller]
    fn wait_for_note(&self, text: &str) {
        wait_until(text, || self.0.read("notes").contains(text));
    }
}

#[test]
fn a_place_is_acquired_switched_on_used_and_released() {
    let farm = Farm::start();
    let user = User::new(&farm, SHORT, "place = 'switched'");
    user.run(&farm).exits(0);
    assert_eq!(user.0.result()["estimate"], 1.0);
    assert!(farm.boards[2].is_at_9600_baud.load(Ordering::Relaxed), "the speed is the farm's");
    let owners = farm.owners("switched");
    assert!(owners.len() == 2 && owners[0].contains("probbbc-") && owners[1].is_empty(), "{owners:?}");

    User::new(&farm, SHORT, "place = 'both', console = 'right'").run(&farm).exits(0);
    assert!(farm.steps(0) == 0 && farm.steps(1) > 100);

    for (keys, message) in [
        ("place = 'swiched'", "no labgrid place \"swiched\" (nearest: \"switched\")"),
        ("tags.board = 'oven'", "lacks a labgrid place with board=oven"),
        ("place = 'bare'", "bare has no console"),
        ("place = 'both'", "has the consoles left, right; name one of them in `labgrid.console`"),
    ] {
        User::new(&farm, SHORT, keys).run(&farm).exits(3).notes(message);
    }
    assert_eq!([farm.owner("bare"), farm.owner("both"), farm.kim(&["reservations"])], [""; 3]);
    assert_eq!(farm.records(), 0);
}

#[test]
fn the_switch_is_named_and_the_client_gets_no_test_set_up() {
    let farm = Farm::start();
    let user = User::new(&farm, SHORT, "place = 'wired', power = 'main'");
    user.0.write("env.yaml", "targets: { main: { resources: { RemotePlace: { name: wired } } } }");
    let mut command = user.command(&farm, &["run", "spec.toml", "--out", "out"]);
    command.envs([("LG_ENV", "env.yaml"), ("LG_STATE", "shell"), ("STATE", "shell")]);
    Ended::from(command.finish()).exits(0);
    assert!(farm.steps(2) > 100);

    User::new(&farm, SHORT, "place = 'wired'")
        .run(&farm)
        .exits(3)
        .notes("name one of them in `labgrid.power`");
    User::new(&farm, SHORT, "place = 'wired', power = 'mian'")
        .run(&farm)
        .exits(3)
        .notes("no switch \"mian\"");
}

#[test]
fn a_run_waits_for_an_exporter_that_restarts() {
    let mut farm = Farm::start();
    let (patient, hasty) =
        (User::new(&farm, ENDLESS, "place = 'a'"), User::new(&farm, ENDLESS, "place = 'b', wait = '3s'"));
    let (run, given_up) = (patient.start(&farm), hasty.start(&farm));
    (0..2).for_each(|board| farm.wait_for_steps(board));
    farm.kill_exporter();
    patient.wait_for_note("Lost an exporter of the labgrid place a");
    given_up.wait().exits(3);
    hasty.wait_for_note("check that `labgrid-exporter` runs");
    farm.start_exporter();
    farm.wait_for_steps(0);
    run.stop(Signal::SIGINT).exits(130);
    assert!(!patient.0.read("out/journal").contains("crash"), "the farm's trouble is not the board's");
}

#[test]
fn places_share_a_run_that_outlasts_a_restart_of_the_coordinator() {
    let mut farm = Farm::start();
    let user = User::new(&farm, ENDLESS, "tags.board = 'counter', instances = 3");
    let run = user.start(&farm);
    (0..2).for_each(|board| farm.wait_for_steps(board));

    farm.kill_services();
    user.wait_for_note("Lost the labgrid coordinator");
    User::new(&farm, SHORT, "place = 'a'").run(&farm).exits(3).notes("cannot reach the labgrid coordinator");
    let steps = [farm.steps(0), farm.steps(1)];
    farm.start_services();
    wait_until("both places are held again", || {
        // The steps are read first, so that a step before the acquisition cannot go unnoticed.
        let is_used = [0, 1].map(|board| farm.steps(board) > steps[board] + 1);
        assert!(
            ["a", "b"].iter().zip(is_used).all(|(place, is_used)| !is_used || !farm.owner(place).is_empty())
        );
        is_used == [true; 2]
    });

    run.stop(Signal::SIGINT).exits(130);
    assert_eq!([farm.owner("a"), farm.owner("b")], [""; 2]);
    crate::assert_warns(&user.0.result(), "lower `labgrid.instances`");
    assert!(!user.0.read("out/journal").contains("crash"), "the farm's trouble is not the board's");
}

#[test]
fn a_place_that_someone_else_has_is_waited_for_and_never_released() {
    let farm = Farm::start();
    farm.kim(&["-p", "a", "acquire"]);
    User::new(&farm, SHORT, "place = 'first', wait = '1ms'").run(&farm).exits(3).notes("desk/kim has a");
    let user = User::new(&farm, ENDLESS, "place = 'a'");
    let cancelled = user.start(&farm);
    user.wait_for_note("Waiting up to 30m for the labgrid place a: desk/kim has a");
    cancelled.stop(Signal::SIGTERM).exits(130);
    assert_eq!((farm.owners("a"), farm.steps(0)), (vec!["desk/kim".into()], 0));

    let run = user.start(&farm);
    user.wait_for_note("Waiting");
    farm.kim(&["-p", "a", "release"]);
    farm.wait_for_steps(0);

    farm.kim(&["-p", "a", "release", "--kick"]);
    run.wait().exits(3);
    user.wait_for_note("someone else has released the labgrid place a");
    assert!(!user.0.read("out/journal").contains("crash"));

    // The record of a killed run names a place that has gone to someone else since.
    let killed = user.start(&farm);
    farm.wait_for_steps(0);
    killed.stop(Signal::SIGKILL);
    let reservations = farm.kim(&["reservations"]);
    assert_eq!(reservations.matches("token: ").count(), 1, "{reservations}");
    farm.kim(&["cancel-reservation", reservations.split('\'').nth(1).unwrap()]);
    farm.kim(&["-p", "a", "release", "--kick"]);
    farm.kim(&["-p", "a", "acquire"]);
    User::new(&farm, SHORT, "tags.board = 'counter'").run(&farm).exits(0);
    assert_eq!((farm.owner("a").as_str(), farm.records()), ("desk/kim", 0));
}

#[test]
fn the_place_of_a_killed_run_or_daemon_is_released_and_that_of_a_live_one_is_not() {
    let farm = Farm::start();
    let (user, neighbour) =
        (User::new(&farm, ENDLESS, "place = 'a'"), User::new(&farm, ENDLESS, "place = 'b'"));
    let (killed, live) = (user.start(&farm), neighbour.start(&farm));
    (0..2).for_each(|board| farm.wait_for_steps(board));
    killed.stop(Signal::SIGKILL);
    assert_ne!(farm.owner("a"), "");
    let resumed = user.start(&farm);
    farm.wait_for_steps(0);
    assert!(
        user.0.read("out/run.log").contains("released the labgrid place a, which an earlier run had left")
    );
    resumed.stop(Signal::SIGINT).exits(130);
    assert_eq!((farm.owner("a").as_str(), farm.owners("b").len()), ("", 1));
    live.stop(Signal::SIGINT).exits(130);

    let mut daemon = Daemon::start(&format!("[targets.farm]\n{}", target(&farm, "place = 'a'")));
    let id = daemon.submit(&format!("{PROPERTY}{ENDLESS}"), &["--target", "farm"]);
    farm.wait_for_steps(0);
    daemon.stop(Signal::SIGKILL);
    daemon.start_elsewhere();
    farm.wait_for_steps(0);

    // No run needs the place after this restart.
    daemon.ask(&["pause", &id]).exits(0);
    daemon.stop(Signal::SIGKILL);
    daemon.start_elsewhere();
    wait_until("the place is released", || farm.owner("a").is_empty());
    daemon.ask(&["resume", &id]).exits(0);
    farm.wait_for_steps(0);
    daemon.ask(&["cancel", &id]).exits(0);
    wait_until("the place is released", || farm.owner("a").is_empty());
    assert_eq!(farm.kim(&["reservations"]), "");
}
