//! The arguments of a target's command reach no client.

use std::fs;

use crate::daemon::Daemon;
use crate::trap::{self, spec};

const SECRET: &str = "hunter2-made-up";

/// Programs that give their arguments away, each by another route.
const SCRIPTS: [(&str, &str); 4] = [
    ("usage.sh", "echo \"unknown option: $*\" >&2; exit 2"),
    ("echo.sh", "while read -r line; do echo \"idle $*\"; done"),
    ("garble.sh", "while read -r line; do printf 'idle\\n%070d%s\\n' 0 \"$2\"; done"),
    ("crash.sh", "read -r line; echo idle; read -r line; echo \"panic in: $0 $*\" >&2"),
];

#[test]
fn no_answer_and_no_file_holds_an_argument_of_a_command() {
    let sandbox = trap::sandbox();
    let mut targets = vec![
        format!("kind = 'process'\ncommand = ['flash --token {SECRET}']"),
        format!("kind = 'process'\ncommand = ['LOGIN={SECRET}', 'flash']"),
        format!("kind = 'process'\ncommand = ['python3', '-S', 'trap.py {SECRET}']"),
        format!("kind = 'process'\ncommand = ['sh', '-c', '{SECRET} on']"),
    ];
    for (name, script) in SCRIPTS {
        sandbox.write(name, script);
        targets.push(format!(
            "kind = 'process'\ncommand = ['sh', '{name}', '--token', '{SECRET}']\non_exit = 'crash'"
        ));
    }
    targets.iter_mut().for_each(|keys| *keys += "\ninputs = ['arm']");
    targets.push(format!(
        "kind = 'mqtt'\nurl = 'mqtt://127.0.0.1:0'\nbroker_command = ['./broker -P {SECRET}', '{{port}}']"
    ));
    let table = |(index, keys)| format!("[targets.t{index}]\nretries = 0\n{keys}\n");
    let config: String = targets.iter().enumerate().map(table).collect();
    let daemon = Daemon::start_in(sandbox, &config);

    let check = |arguments: &[&str]| {
        let ended = daemon.ask(arguments);
        let text = ended.stdout + &ended.stderr;
        assert!(!text.contains(&SECRET[..6]), "{arguments:?}: {text}");
        text
    };
    std::thread::scope(|scope| {
        for name in (0..targets.len()).map(|index| format!("t{index}")) {
            let id = daemon.submit(&spec("", 20), &["--target", &name]);
            let sandbox = &daemon.sandbox;
            scope.spawn(move || {
                let seen = check(&["watch", &id]) + &check(&["status", &id, "--json"]);
                check(&["fetch", &id, "--out", &name]);
                let files = fs::read_dir(sandbox.path(&name)).unwrap().map(|entry| entry.unwrap().path());
                let files: String = files.map(|path| fs::read_to_string(path).unwrap()).collect();
                assert!(!files.contains(&SECRET[..6]) && (seen + &files).contains("***"), "{name}");
                assert!(
                    check(&["probe", "--target", &name, "--rounds", "1", "--verbose"]).contains("***"),
                    "{name}"
                );
            });
        }
    });
    assert!(check(&["targets"]).contains("cannot start `flash --token ***`"));
    check(&["list", "--json"]);
    daemon.sandbox.write("lab.toml", format!("[targets.a]\nkind = 'process'\ncommand = 'flash {SECRET}'"));
    assert!(check(&["reload"]).contains("has a mistake"));
}
