//! Reports what a board says after `step` has had its reply, with the likeliest remedy.

use std::time::Duration;

use probbbc_engine::Output;

use super::session::{LineState, Session};
use super::step::Step;
use crate::target::{Fault, FaultKind};

/// A USB bridge holds bytes back for up to 16 ms, so a shorter `silence` cuts replies in two.
const SAFE_SILENCE: Duration = Duration::from_millis(30);

/// Reports `text` that no request has asked for. Returns the fault that discards a trace in which it came.
pub(super) fn report_unsolicited(session: &mut Session, step: &Step, text: &str) -> Fault {
    session.state = LineState::Unknown;
    let remedy = report_late(session, step, text);
    let line = text.lines().next().unwrap_or_default();
    Fault::new(FaultKind::Garbled, format!("the board said \"{line:.80}\" unasked; {remedy}"))
}

/// Reports `text` that came after its step had ended. Returns the remedy that the report names.
fn report_late(session: &mut Session, step: &Step, text: &str) -> String {
    let mut remedy = late_remedy(session, step);
    if session.shared.propositions_in(text).text().is_empty() {
        remedy += "; if it is only a log line, put it in `ignore`";
    }
    let mut output = session.shared.propositions_as_reply(text);
    if session.config.protocol.silence().is_some() {
        // A pause may have cut one reply in two, so the rules are also tried on the two parts joined.
        let between = if session.config.protocol.is_binary { " " } else { "" };
        let whole = session.shared.propositions_in(&format!("{}{between}{text}", step.text));
        let known = session.shared.propositions_in(&step.text);
        output =
            Output::from_names(whole.propositions().filter(|name| !known.holds(name)).chain([output.text()]));
    }
    session.unattributed.report_late(text, output, &remedy);
    note_surplus_reply(session, step);
    remedy
}

/// Counts a reply without a request. Unless the board echoes, such replies may shift later ones by a
/// step.
pub(super) fn note_surplus_reply(session: &mut Session, step: &Step) {
    step.latest_request(&session.shared).inspect(|request| session.check_for_echo(request));
    if !session.connection.framer.has_echoed {
        let remedy = late_remedy(session, step);
        session.unattributed.surplus_reply(&remedy);
    }
}

/// The change to the spec that most likely stops text from arriving outside its step.
pub(super) fn late_remedy(session: &mut Session, step: &Step) -> String {
    let delay = session
        .connection
        .read_at
        .saturating_duration_since(step.replied_at.unwrap_or(session.connection.read_at));
    let settle = session.unattributed.settle_remedy(delay);
    let is_cut =
        session.config.protocol.silence().is_some_and(|gap| gap < SAFE_SILENCE) && delay < SAFE_SILENCE;
    if session.has_unexpected_echo {
        "write `echo = true`, as the board repeats what it is sent".into()
    } else if session.shared.sends_crlf {
        let late = format!("write {settle} if it is late");
        let second = r#"write `line_end = "\r"` if it is a second answer, to the LF of CRLF"#;
        // The likelier cause comes first.
        if delay < SAFE_SILENCE / 2 { format!("{second}, or {late}") } else { format!("{late}, or {second}") }
    } else if step.input.is_none() {
        format!("write {settle} to catch it; if it is the end of a boot, make `ready` fit that")
    } else if is_cut {
        format!(
            "write {settle} to catch it, or raise `silence` to \"30ms\" if a USB bridge has cut one reply in two"
        )
    } else {
        format!("write {settle} to catch it")
    }
}
