//! What stands against a pass is journalled at once, and outlives a kill.

use nix::sys::signal::Signal;

use crate::support::{Sandbox, wait_until};
use crate::trap::{Background, journal, records};

/// It exits at the first reset after a step, once. While the file `stuck` exists, it does not come back.
const PROGRAM: &str = r#"
[ -e exited ] && [ -e stuck ] && while read -r line; do :; done
while read -r line; do
  [ "$line" = reset ] && [ -n "$used" ] && [ ! -e exited ] && touch exited && exit 1
  [ "$line" = reset ] || used=yes
  echo ok
done
"#;

/// A gate on the program with these further `keys`, killed while the program was stuck. Gives its journal too.
fn killed_in_recovery(keys: &str) -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    let target = "kind = 'process'\ncommand = ['sh', 'program.sh']\ninputs = ['a']\nreset_timeout = '10m'";
    let spec = format!("property = 'P<=0.2 [ F<=3 crash ]'\n[target]\n{target}\n{keys}\n[search]\nseed = 1");
    sandbox.write("spec.toml", spec).write("program.sh", PROGRAM).write("stuck", "");
    let run = Background::start(&mut sandbox.command(&["run", "spec.toml", "--out", "out"]));
    wait_until("the exit is journalled", || {
        records(&journal(&sandbox.path("out")), "failed-reset").count() > 0
    });
    run.stop(Signal::SIGKILL);
    std::fs::remove_file(sandbox.path("stuck")).unwrap();
    let journal = journal(&sandbox.path("out"));
    (sandbox, journal)
}

#[test]
fn an_exit_that_only_the_next_reset_finds_is_journalled_before_the_recovery_ends() {
    let (_, journal) = killed_in_recovery("");
    let incidents: Vec<&str> = records(&journal, "incident").collect();
    assert!(matches!(incidents[..], [line] if line.ends_with("\"departure\"")), "{journal}");
}

#[test]
fn such_an_exit_stands_against_a_gate_that_names_it_even_after_a_kill() {
    let (sandbox, _) = killed_in_recovery("on_exit = 'crash'");
    sandbox
        .probbbc(&["run", "--resume", "out"])
        .exits(4)
        .shows("after the last step of a trace")
        .shows("1 reset failed. The last: the program ended");
    assert_eq!(sandbox.result()["obstacles"][0]["kind"], "unattributed");
    assert_eq!(sandbox.result()["failed_resets"], 1);
}
