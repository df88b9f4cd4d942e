//! Resets that take several steps: countdowns, logins, and boots that must be left alone.

use std::thread::sleep;

use crate::*;

const LOGIN: &str = "prompt = 'sh# '\necho = true\nretries = 0\nbanner = '^loader'\non_reboot = 'reboot'
    inputs = { up = 'up', crash = 'crash' }
    replies = { one = '^1$', two = '^2$' }
    reset = [
      { send = 'reboot' }, { expect = 'any key' }, { hex = '20' },
      { expect = 'login: $' }, { send = 'root' }, { expect = 'Password:$' }, { send = 'secret' }, { expect = '# $' },
    ]";

/// `None` when the test is over.
fn log_in(port: &mut Port) -> Option<()> {
    loop {
        let user = port.line()?;
        port.say(format!("{user}\r\nPassword: "));
        if (user.as_str(), port.line()?.as_str()) == ("root", "secret") {
            port.say("\r\nsh# ");
            return Some(());
        }
        port.say("\r\nLogin incorrect\r\nlogin: ");
    }
}

/// A board whose loader is held for good by a byte in its first moments. It may begin logged out.
fn board(is_logged_out: bool) -> Fixture {
    let serve = move |port: &mut Port| -> Option<()> {
        if is_logged_out {
            log_in(port)?;
        }
        let mut count = 0;
        loop {
            let line = port.line()?;
            count += 1;
            if line == "up" {
                port.say(format!("up\r\n{count}\r\nsh# "));
                continue;
            }
            // Like Linux, it gives the prompt back before it acts.
            port.say(format!("{line}\r\n{}loader 1\r\n", if line == "reboot" { "sh# \r\n" } else { "" }));
            assert_eq!(port.burst_within(ms(100)), b"", "a byte has held the loader");
            port.say("Press any key: 3 ");
            port.byte()?;
            port.say("\x08\x080 \r\nlogin: ");
            log_in(port)?;
            count = 0;
        }
    };
    Fixture::with(move |port| serve(port).unwrap_or_default())
}

#[tokio::test]
async fn a_dialogue_stops_a_countdown_and_logs_in_from_wherever_the_board_is() {
    let check = async |is_logged_out| {
        let fixture = board(is_logged_out);
        let mut device = fixture.device(LOGIN);
        assert_eq!(device.reset().await.unwrap().text(), "ready");
        for _ in 0..2 {
            assert_eq!(play(&mut device, &[0, 0, 1]).await, ["one", "two", "reboot"]);
        }
        assert_eq!(play(&mut device, &[0]).await, ["one"]);
        assert_eq!(device.take_unattributed(), []);
    };
    tokio::join!(check(false), check(true));
}

#[tokio::test]
async fn a_dialogue_that_is_stuck_names_what_it_waited_for() {
    let keys = format!("{}\nreset_timeout = '1500ms'", LOGIN.replace("any key", "autoboot"));
    assert_says(
        &board(false).device(&keys).reset().await.unwrap_err(),
        &["fits 'autoboot'", "Press any key"],
    );
    let keys = "prompt = 'sh# '\ninputs.up = 'up'\nreset.send = 'reboot'\nready = 'up'\nreset_timeout = '1500ms'\nretries = 0";
    assert_says(&board(false).device(keys).reset().await.unwrap_err(), &["`expect` steps"]);
}

#[tokio::test]
async fn a_boot_is_sent_nothing_until_it_is_ready() {
    let fixture = Fixture::with(|port| {
        while let Some(line) = port.line() {
            if line != "ping" {
                port.say("loader\n");
                assert_eq!(port.burst_within(ms(600)), b"", "a byte has held the loader");
            }
            port.say(if line == "ping" { "pong\n" } else { "running\n" });
        }
    });
    let keys = "reset.send = 'reboot'\nready = '^running'\nbanner = '^loader'\non_reboot = 'reboot'
        inputs = { ping = 'ping', crash = 'crash' }";
    let mut device = fixture.device(keys);
    assert_eq!(play(&mut device, &[0, 1]).await, ["pong", "reboot"]);
    assert_eq!(play(&mut device, &[0]).await, ["pong"]);
}

#[tokio::test]
async fn a_boot_that_ends_in_the_prompt_is_sent_nothing_either() {
    let fixture =
        Fixture::shell(|port, _| assert_eq!(port.burst_within(ms(600)), b"", "a byte has held the loader"));
    let mut device = fixture.device("prompt = 'sh# '\necho = true\ninputs.go = 'go'\nreset.send = 'reboot'");
    assert_eq!(device.reset().await.unwrap().text(), "");
}

#[tokio::test]
async fn each_request_of_a_dialogue_takes_its_own_reply() {
    let fixture = Fixture::with(|port| {
        while let Some(line) = port.line() {
            sleep(ms(30));
            if line != "mute" {
                port.say(format!("{line}\r\n"));
            }
        }
    });
    let cases = [
        ("{ send = 'a' }, { send = 'mute', reply = false }, { wait = '5ms' }, { send = 'b' }", "b"),
        ("{ send = 'a' }, { command = ['true'] }, { send = 'bc' }, { expect = 'b' }", "ready"),
        ("{ send = 'a' }, { send = 'mute', reply = false }", ""),
    ];
    for (steps, output) in cases {
        let mut device = fixture.device(&format!("reset = [{steps}]\ninputs.go = 'go'"));
        assert_eq!(device.reset().await.unwrap().text(), output);
        assert_eq!(play(&mut device, &[0]).await, ["go"], "{steps}");
    }
}

#[tokio::test]
async fn a_hard_reset_may_be_a_dialogue() {
    let fixture = Fixture::shell(|port, _| while port.byte().is_some_and(|byte| byte != 3) {});
    let keys =
        "on_timeout = 'hang'\nstep_timeout = '500ms'\nhard_reset = [{ hex = '03' }, { expect = '# $' }]";
    let mut device = fixture.device(&format!("{SHELL}{keys}"));
    for _ in 0..2 {
        assert_eq!(play(&mut device, &[0]).await, ["hang"]);
    }
    assert_eq!(device.resets(), 2);
}
