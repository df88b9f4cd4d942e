//! Mistakes in a spec.

use std::path::Path;

use crate::support;

#[test]
fn a_mistake_is_refused_with_its_key_and_a_remedy() {
    let cases = [
        ("port = ''", "port: name a port"),
        ("port = []", "port: must name from 1 to 256"),
        ("port = ['a', 'a']", "listed twice"),
        ("port = { path = 'a' }", "port: write a string or a list"),
        ("port = 'usb:ftdi'", "port: \"usb:ftdi\" is no USB identity"),
        ("port = 'tcp://host'", "tcp://HOST:PORT"),
        ("port = 'ssh://host:22'", "rfc2217://HOST:PORT"),
        ("boards = [{ port = 'b' }]", "not both"),
        ("baud = 0", "baud: must be above zero"),
        ("framing = '9N1'", "framing: \"9N1\" is no framing"),
        ("framing = 'é1'", "is no framing"),
        ("flow_control = 'rts'", "flow_control: \"rts\" is unknown"),
        ("inputs = 'a'", "inputs: write a list of names"),
        ("inputs = { a = 'x' }", "reset: inputs with their own text need `reset`"),
        ("inputs = { a = { hex = '1' } }", "inputs.a.hex: \"1\" is not hex"),
        ("inputs = { a = { hexx = '01' } }", "unknown field `hexx`"),
        ("inputs = { a = {} }", "inputs.a: write either `send` or `hex`"),
        ("inputs = { a = '' }\nline_end = ''", "inputs.a: there is nothing to send"),
        ("inputs = { a = 'x' }\nreset.pulse = 'dtr'", "reset: this reset needs `ready`"),
        (r"line_end = '\r'", "in double quotes"),
        ("line_end = 'crlf'", "letter by letter"),
        ("prompt = ''", "prompt: write what the shell shows"),
        ("prompt = '>'\nsilence = '1ms'", "remove one"),
        ("silence = '1s'\nstep_timeout = '1s'", "shorter than `step_timeout`"),
        ("binary = true", "binary: needs `silence`"),
        ("ignore = ['[12']", "ignore: \"[12\" is not a regular expression: unclosed character class"),
        ("banner = '(a{999}){999}'", "banner: \"(a{999}){999}\" is not a regular expression"),
        ("replies = {}", "replies: must hold"),
        ("replies.ok = ''", "replies.ok: an empty pattern"),
        ("replies.'too hot' = 'x'", "must be one word"),
        ("replies.hot = { match = 'T', above = 1 }", "replies.hot: a threshold needs exactly one group"),
        ("replies.hot = { match = '(.)', above = 1, below = 1 }", "no number lies within"),
        ("replies.hot = { match = '(.)', above = nan }", "no number lies within"),
        ("on_unmatched = 'other'", "on_unmatched: has no effect"),
        ("on_reboot = 'reboot'", "on_reboot: needs `banner`"),
        ("on_disconnect = 'it broke'", "on_disconnect: \"it broke\" cannot be a proposition"),
        ("reset = 'dtr'", "{ pulse = \"dtr\" }"),
        ("reset = { send = 'x', pulse = 'dtr' }", "reset: write exactly one"),
        ("reset = { send = 'x', hold = '1s' }", "belong to a `pulse`"),
        ("reset.pulse = 'cts'", "reset.pulse: \"cts\" is no control line"),
        ("reset.pulse = 'dtr'\nport = 'tcp://127.0.0.1:1'", "use rfc2217://"),
        ("hard_reset.send = 'x'", "hard_reset: a hung board reads nothing"),
        ("reset = []", "reset: nothing here resets the board"),
        ("reset = [{ expect = 'x' }, { wait = '1s' }]", "reset: nothing here resets the board"),
        ("reset = [{ send = 'x' }, { expect = '(' }]", "reset[1].expect: \"(\" is not a regular"),
        ("reset = [{ send = 'x', expect = 'y' }]", "reset[0]: write exactly one"),
        ("reset = [{ send = 'x' }, { expet = 'y' }]", "unknown field `expet`"),
        ("reset = ['reboot']", "a table like { send"),
        ("reset = { pulse = 'dtr', reply = false }", "`reply` belongs to `send`"),
        ("inputs = { a = { send = 'x', wait = '1s' } }", "inputs.a: `wait` sends nothing"),
        ("inputs = { a = { wait = '1s', settle = '1s' } }", "remove the other keys"),
        ("inputs = { a = { send = 'x', timeout = '0s' } }", "longer than zero"),
        ("settle = 40", "not a duration"),
        ("char_delay = '1h'", "char_delay: is the pause after each byte"),
        ("checksum = 'modbus'", "add `binary = true`"),
        ("checksum = 'crc'\nbinary = true\nsilence = '1ms'\nreplies.a = 'x'", "\"crc\" is unknown"),
        ("replies.a = { match = '(.)', number = 'i16', below = 0 }", "replies.a.number: \"i16\" is no type"),
        ("replies.a = { match = '(.)', number = 'u16be', below = 0 }", "no u16be lies within"),
        ("replies.a = { match = '(.)', number = 'u8' }", "no effect without a threshold"),
        ("dtr = false\nport = 'telnet://127.0.0.1:1'", "dtr: telnet://127.0.0.1:1 has no control lines"),
        ("rts = true\nflow_control = 'hardware'", "rts: hardware flow control"),
        ("dtr = true\nreset.pulse = 'dtr'", "add invert = true"),
        ("labgrid = { coordinator = 'farm', place = 'a' }", "labgrid: takes the place of `port`"),
        ("power_cycle = []", "power_cycle: name a program"),
    ];
    for (keys, expected) in cases {
        let mut table: toml::Table = "kind = 'serial'\nport = 'p'\ninputs = ['a']".parse().unwrap();
        table.extend(keys.parse::<toml::Table>().unwrap());
        let message = support::factory(&table.to_string(), Path::new(".")).expect_err(keys);
        assert!(message.contains(expected), "{keys}: {message}");
    }
}

#[test]
fn a_mistake_in_the_keys_for_labgrid_is_refused_likewise() {
    let cases = [
        ("", "labgrid: write either place"),
        ("place = 'a'\ntags.board = 'b'", "labgrid: write either place"),
        ("place = []", "labgrid.place: must name from 1 to 256"),
        ("place = ['a', 'a']", "labgrid.place: \"a\" is listed twice"),
        ("place = 'a'\ninstances = 2", "labgrid.instances: belongs to `tags`"),
        ("tags = {}", "labgrid.tags: any board of the farm would fit"),
        ("tags.board = 'b'\ninstances = 1000000000000", "labgrid.instances: must be from 1 to 256"),
        ("plaec = 'a'", "unknown field `plaec`"),
        (
            "place = 'a'\ncoordinator = 'ws://farm:20408/ws'",
            "labgrid.coordinator: \"ws://farm:20408/ws\" is no address",
        ),
        ("place = 'a'\ncoordinator = ''", "is no address"),
    ];
    for (keys, expected) in cases {
        let mut labgrid: toml::Table = "coordinator = 'farm'".parse().unwrap();
        labgrid.extend(keys.parse::<toml::Table>().unwrap());
        let mut table: toml::Table = "kind = 'serial'\ninputs = ['a']".parse().unwrap();
        table.insert("labgrid".into(), labgrid.into());
        let message = support::factory(&table.to_string(), Path::new(".")).expect_err(keys);
        assert!(message.contains(expected), "{keys}: {message}");
    }
}
