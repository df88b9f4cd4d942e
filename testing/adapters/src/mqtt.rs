//! An MQTT target that takes inputs by name, and the spec keys that several tests share.

use std::fs::{self, File};
use std::path::Path;

use probbbc_adapters::{Device, Log, TargetFactory};
use probbbc_engine::Output;
use tempfile::TempDir;

pub use crate::lab::mosquitto::{Mosquitto, SCRIPTS};
use crate::support;

/// With these, a loaded machine is never taken for a broker that hangs or loses messages.
pub const LONG_TIMEOUTS: &str = "step_timeout = '60s'\ndelivery_timeout = '10s'\nreset_timeout = '60s'";

impl Mosquitto {
    pub fn target(&self, keys: &str) -> TestTarget {
        TestTarget::new(&format!("{}\n{LONG_TIMEOUTS}\n{keys}", self.url()))
    }
}

pub fn factory(keys: &str, folder: &Path) -> Result<TargetFactory, String> {
    support::factory(&format!("kind = 'mqtt'\n{keys}"), folder)
}

pub struct TestTarget {
    pub device: Device,
    pub factory: TargetFactory,
    pub folder: TempDir,
}

impl TestTarget {
    pub fn new(keys: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let factory = factory(keys, folder.path()).unwrap();
        let log = Log::new(File::create(folder.path().join("log")).unwrap(), 1 << 20);
        Self { device: factory.devices(1, &log).remove(0), factory, folder }
    }

    /// A Mosquitto, owned by the device, behind a relay that always adds `fault`.
    pub fn faulty(fault: &str, keys: &str) -> Self {
        let command = format!("['python3', '{SCRIPTS}/faulty_broker.py', '{{port}}', '{fault}', '1']");
        Self::new(&format!("url = 'mqtt://127.0.0.1:0'\nbroker_command = {command}\n{keys}"))
    }

    pub async fn step(&mut self, input: &str) -> String {
        let index = self.factory.inputs().iter().position(|name| name == input).expect(input);
        let output = self.device.step(index).await.unwrap();
        let known = self.factory.propositions().unwrap();
        assert!(output.propositions().all(|name| known.contains(name)), "{output} was not announced");
        assert_eq!(output.is_final(), output.holds("crash"));
        let is_judgement = |name: &str| {
            ["crash", "wrong_", "unexpected_", "_lost", "out_of_order"].iter().any(|it| name.contains(it))
        };
        assert!(output.holds("violation") || !output.propositions().any(is_judgement), "{output}");
        output.text().into()
    }

    /// Plays `inputs` from reset. Returns the last output, less what merely describes the state.
    pub async fn play(&mut self, inputs: &str) -> String {
        assert_eq!(self.device.reset().await.unwrap().text(), "");
        let mut output = String::new();
        for input in inputs.split_whitespace() {
            output = self.step(input).await;
        }
        let is_state = |name: &str| {
            ["_online", "_subscribed", "_has_will", "stored", "_persistent", "_pending", "_withholding"]
                .iter()
                .any(|it| name.contains(it))
        };
        output.split(' ').filter(|name| !is_state(name)).collect::<Vec<_>>().join(" ")
    }

    pub async fn check(&mut self, cases: &[(&str, &str)]) {
        for (inputs, expected) in cases {
            assert_eq!(self.play(inputs).await, *expected, "after {inputs}");
        }
    }

    /// The propositions of all that was reported outside the traces since the last call.
    pub fn unattributed(&mut self) -> String {
        let entries = self.device.take_unattributed();
        Output::from_names(entries.iter().map(|it| it.output.text())).text().into()
    }

    /// The clauses of the violations since the last call.
    pub fn clauses(&mut self) -> String {
        self.device.take_violations().into_iter().map(|it| it.clause).collect::<Vec<_>>().join(", ")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }
}

/// One input of each sort for each of two clients.
pub fn varied_inputs() -> String {
    let own = [
        ("resume", "action = 'connect', persistent = true"),
        ("connect_kept_will", "action = 'connect', will = { retain = true, qos = 1 }"),
        ("connect_as_c1", "action = 'connect', id_of = 'c1'"),
        ("subscribe2", "action = 'subscribe', qos = 2"),
        ("subscribe_rooms", "action = 'subscribe', topic = 'room/+/heat', qos = 1"),
        ("publish1", "action = 'publish', qos = 1"),
        ("publish2", "action = 'publish', qos = 2, payload = 'twice is too often'"),
        ("heat", "action = 'publish', topic = 'room/a/heat', retain = true, qos = 1, label = 'heat'"),
        ("second_connect", "action = 'raw', hex = '10 0c 0004 4d515454 04 02 0000 0000'"),
        ("reserved_packet", "action = 'raw', hex = '00 00'"),
        ("ping", "action = 'raw', hex = 'c000', may_close = false"),
        ("half_a_packet", "action = 'raw', hex = '30 7f 00'"),
    ];
    let standard = ["connect", "connect_will", "subscribe", "unsubscribe", "publish", "publish_retained"];
    let mut list = String::new();
    for client in ["c1", "c2"] {
        for name in standard.iter().chain(&["clear_retained", "disconnect", "drop"]) {
            list += &format!("'{client}_{name}',\n");
        }
        for (name, keys) in own {
            list += &format!("{{ name = '{client}_{name}', client = '{client}', {keys} }},\n");
        }
    }
    format!("inputs = [\n{list}]")
}
