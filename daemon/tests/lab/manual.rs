//! The manual's pages on the targets, held against the binary.

use std::fs;

use crate::lab::pty::plug;
use crate::support::{Sandbox, project_path};

fn page(name: &str) -> String {
    fs::read_to_string(project_path(&format!("docs/{name}.md"))).unwrap()
}

/// The first spec on the page that holds `text`.
fn spec_with(page: &str, text: &str) -> String {
    let blocks = page.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    blocks.into_iter().find(|block| block.contains(text)).unwrap().into()
}

#[test]
fn the_oven_can_be_probed_and_run() {
    let sandbox = Sandbox::new();
    let _oven = plug(&sandbox.path("port"), |port| {
        let (mut is_on, mut degrees) = (false, 20.5);
        while let Some(request) = port.line() {
            is_on = request == "heat on" || (is_on && request == "temp");
            degrees = if is_on { degrees + 15.0 } else { 20.5 };
            let reply = match request.as_str() {
                "reboot" => "oven 2.1 ready".into(),
                "temp" => format!("T={degrees}"),
                _ => "OK".into(),
            };
            port.say(format!("{request}\r\n{reply}\r\n> "));
        }
    });
    let flags =
        ["--set", "target.port=port", "--seed", "1", "--max-steps", "4000", "--set", "target.linger=100ms"];
    sandbox.run(&spec_with(&page("serial"), "oven"), &flags).exits(1).shows("on, measure");
    assert_eq!(sandbox.result()["estimate"], 1.0);
    assert!(!sandbox.path("out/evidence.log").exists(), "a sound trace leaves no evidence");
    sandbox
        .probbbc(&[&["probe", "spec.toml"], &flags[..]].concat())
        .shows("No fault")
        .shows("Reset seems to work");
}

#[test]
fn the_custom_mqtt_inputs_can_be_probed() {
    let (sandbox, broker) = (Sandbox::new(), crate::lab::mosquitto::Mosquitto::start(&[]));
    let page = page("mqtt");
    sandbox.write("spec.toml", spec_with(&page, "[target]") + &spec_with(&page, "clients ="));
    let url = format!("target.url=mqtt://127.0.0.1:{}", broker.port);
    sandbox.probbbc(&["probe", "spec.toml", "--set", &url]).exits(0).shows("No fault").shows("app_connack");
}

#[test]
fn the_store_with_values_passes_unless_it_loses_one() {
    let store = "import sys
for line in sys.stdin:
    match line.split():
        case ['reset']: kept = {}; print('up')
        case ['set', key, value]: kept[key] = 'missing' if value == sys.argv[1] else value; print('ok')
        case ['get', key]: print(key, 'is', kept.get(key, 'missing'))";
    let keys = spec_with(&page("values"), "get {k}").replace("1..20", "1..3").replace("0..255", "0..3");
    for (lost, code) in [("none", 0), ("2", 1)] {
        let spec = format!(
            "never = ['wrong']\n[target]\nkind = 'console'\ncommand = ['python3', 'store.py', '{lost}']
            reset.send = 'reset'\nready = '^up$'\nlinger = '0s'\nstep_timeout = '30s'\n{keys}
            [search.coverage]\nchance = 0.1\naccumulation = 8"
        );
        let sandbox = Sandbox::new();
        sandbox.write("store.py", store).write("spec.toml", spec);
        sandbox.probbbc(&["run", "spec.toml", "--seed", "1", "--max-steps", "3000"]).exits(code);
    }
}
