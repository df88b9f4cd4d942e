//! Binary frames: checksums, typed numbers, and lines that change or cut them.

use std::thread::sleep;

use nix::sys::termios::InputFlags;

use crate::*;

/// "Read holding register 0 of device 1" with its CRC, and the answer -50 with its own.
const READ: [u8; 8] = [1, 3, 0, 0, 0, 1, 0x84, 0x0a];
const COLD: [u8; 7] = [1, 3, 2, 0xff, 0xce, 0x78, 0x20];
const FRAMES: &str = "binary = true\nsilence = '100ms'\nreset = { hex = '00', reply = false }\n";
const MODBUS: &str = "checksum = 'modbus'\ninputs.read.hex = '01 03 0000 0001'
    replies.frost = { match = '^01 03 02 (.. ..)$', number = 'i16be', below = 0 }\n";

/// A device that leaves each well-formed read to `answer`.
fn sensor(answer: fn(&mut Port)) -> Fixture {
    Fixture::with(move |port| {
        let mut bytes = Vec::new();
        while let Some(byte) = port.byte() {
            bytes.push(byte);
            if bytes.ends_with(&READ) {
                answer(port);
            }
        }
    })
}

async fn read(answer: fn(&mut Port), keys: &str) -> String {
    play(&mut sensor(answer).device(&format!("{FRAMES}{keys}")), &[0]).await.remove(0)
}

#[tokio::test]
async fn a_checksum_is_appended_checked_and_removed() {
    assert_eq!(read(|port| port.say(COLD), MODBUS).await, "frost");
    assert!(
        read(|port| port.say([1, 3, 2, 0xff, 0xcf, 0x78, 0x20]), MODBUS).await.contains("wrong checksum")
    );
}

#[tokio::test]
async fn a_two_wire_adapter_hears_its_own_request() {
    let two_wire = |port: &mut Port| port.say([&READ[..], &COLD].concat());
    assert!(read(two_wire, MODBUS).await.contains("`echo = true`"));
    assert_eq!(read(two_wire, &format!("{MODBUS}echo = true")).await, "frost");
}

#[tokio::test]
async fn a_rule_that_misses_a_negative_number_is_reported() {
    let fixture = sensor(|port| port.say(COLD));
    let mut device = fixture.device(&format!("{FRAMES}{}", MODBUS.replace("number = 'i16be',", "")));
    assert_eq!(play(&mut device, &[0]).await, [""]);
    assert_reports(&mut device, "frost", "number = \"i16be\"");
}

#[tokio::test]
async fn a_reply_that_a_usb_bridge_cuts_in_two_is_joined_by_its_checksum_or_else_reported() {
    let fixture = sensor(|port| {
        port.say(&COLD[..4]);
        sleep(ms(16));
        port.say(&COLD[4..]);
    });
    let frames = FRAMES.replace("100ms", "1ms");
    let by_hand = "inputs.read.hex = '01 03 0000 0001 840a'\nreplies = { any = '^01', frost = 'ff ce' }";
    // A busy host may stretch the gap, or sleep through it, so the test asks only that it happens.
    let (mut was_joined, mut was_reported) = (false, false);
    for _ in 0..20 {
        was_joined =
            was_joined || play(&mut fixture.device(&format!("{frames}{MODBUS}")), &[0]).await == ["frost"];
        let mut device = fixture.device(&format!("{frames}{by_hand}"));
        play(&mut device, &[0]).await;
        device.linger(ms(200)).await;
        let is_it = |entry: &Unattributed| entry.output.holds("frost") && entry.message.contains("`silence`");
        was_reported |= device.take_unattributed().iter().any(is_it);
        if was_joined && was_reported {
            return;
        }
    }
    panic!("joined: {was_joined}, reported: {was_reported}");
}

#[tokio::test]
async fn xon_and_xoff_in_binary_data_are_not_eaten_unseen() {
    let keys = "inputs.read.hex = '01 03 0000 0001 840a'\nreplies.whole = '^01 11 02$'\n";
    let answer = |port: &mut Port| port.say([1, 0x11, 2]);
    assert_eq!(read(answer, keys).await, "whole");
    assert!(
        read(answer, &format!("{keys}flow_control = 'software'")).await.contains("`flow_control = \"none\"`")
    );
}

/// A pty damages no byte, but it does double each 0xff once it is told to mark errors.
#[tokio::test]
async fn with_parity_the_driver_marks_damaged_bytes() {
    let answer = |port: &mut Port| {
        assert!(port.settings().input_flags.contains(InputFlags::INPCK | InputFlags::PARMRK));
        port.say(COLD);
    };
    assert_eq!(read(answer, &format!("{MODBUS}framing = '8E1'")).await, "frost");
}
