//! The text of the spec.

use std::time::Duration;

use probbbc_adapters::ConsoleEcho;
use probbbc_engine::printable;

use super::final_code;
use super::patterns::{compile, name, quoted, quoted_pattern, rounded_up};
use super::recording::Recording;
use super::reset::Boot;
use super::rules::{self, ERROR_RULE, Rule};
use super::session::{Findings, Script};

/// A timeout is this multiple of the longest time that was measured, and at least the default.
const TIMEOUT_MARGIN: u32 = 4;
const LEAST_STEP_TIMEOUT: Duration = Duration::from_secs(2);
const LEAST_RESET_TIMEOUT: Duration = Duration::from_secs(10);
/// The multiple for `settle`. It is smaller, because every step waits that long.
const SETTLE_MARGIN: u32 = 2;
/// Comments start in this column where the line leaves room.
const COMMENT_COLUMN: usize = 36;

/// `port_keys` are the lines that say where the board is.
pub(super) fn render(port_keys: &[String], script: &Script, found: &Findings) -> String {
    let boot = Boot::new(found);
    let rules = rules::draft(found, &boot);
    let mut lines = gate(&rules, boot.banner().is_some() || loses_port(found));
    lines.push("\n[target]\nkind = \"serial\"".into());
    lines.extend_from_slice(port_keys);
    lines.extend(framing(found, &boot));
    lines.extend(reset(script, &boot));
    if loses_port(found) {
        lines.push(commented(r#"on_disconnect = "reboot""#, "the port goes away in a reboot"));
    }
    lines.extend(timeouts(found, &boot));
    lines.push(commented(r#"on_unmatched = "other""#, "a reply that fits no rule below"));
    lines.push("\n[target.inputs]".into());
    lines.extend(inputs(script, found, &boot));
    lines.push(format!(
        "\n# Each rule that fits a reply adds its proposition. These fit any number. To tell numbers apart, write\n\
         # a rule like hot = {{ match = '^T=(\\S+)', above = 60 }}.\n\
         [target.replies]\n{} = {}",
        ERROR_RULE.0,
        quoted_pattern(ERROR_RULE.1)
    ));
    for rule in rules {
        let example = format!("{:.50}", rule.example);
        lines.push(commented(&format!("{} = {}", rule.name, quoted_pattern(&rule.pattern)), &example));
    }
    lines.push("\n[search]\nmax_time = \"10m\"\n".into());
    lines.join("\n")
}

/// The keys that say what to check.
fn gate(rules: &[Rule], sees_reboots: bool) -> Vec<String> {
    let failures = [ERROR_RULE.0, "other"].into_iter().chain(sees_reboots.then_some("reboot"));
    let failures = Vec::from_iter(failures.map(quoted));
    let usual = Vec::from_iter(rules.iter().filter(|rule| rule.is_usual).map(|rule| quoted(&rule.name)));
    let mut lines = vec![
        "# Drafted from what the board said. One trace that shows a name in `never` fails the run.\n\
         # Any other rule under `replies` counts as healthy, so add each that is a failure.\n\
         # So does an unknown line beside a known one: put what your firmware prints on a failure into `error`.\n\
         # If a healthy reply comes as \"other\", give it a rule. If it comes as \"error\", narrow that rule."
            .into(),
        format!("never = [{}]", failures.join(", ")),
    ];
    if !usual.is_empty() {
        let line = format!("must_reach = [{}]", usual.join(", "));
        lines.push(commented(&line, "no pass unless the board still gives these replies"));
    }
    lines.push("# In place of `never`, this asks how likely a failure is within 6 steps:".into());
    lines.push(format!("# property = 'Pmax=? [ F<=6 ({}) ]'", failures.join(" | ")));
    lines
}

fn loses_port(found: &Findings) -> bool {
    found.resets.iter().any(|reset| reset.has_lost_port)
}

/// The pattern for the final code that ends each reply, if there is no prompt to do that.
fn code(found: &Findings, boot: &Boot) -> Option<String> {
    let replies: Vec<_> = found.replies.iter().flatten().filter(|reply| !boot.occurs_in(reply)).collect();
    final_code::pattern(&replies).filter(|_| found.prompt.is_none())
}

fn commented(line: &str, comment: &str) -> String {
    format!("{line:COMMENT_COLUMN$}  # {}", printable(comment))
}

/// How requests are sent, and how replies end.
fn framing(found: &Findings, boot: &Boot) -> Vec<String> {
    let replies = || found.replies.iter().flatten();
    let mut lines = vec![format!("line_end = {}", quoted(found.line_end))];
    lines.push(format!("echo = {}", replies().any(|reply| reply.echo == ConsoleEcho::Whole)));
    if !found.char_delay.is_zero() {
        let delay = humantime::format_duration(found.char_delay);
        lines.push(commented(&format!("char_delay = \"{delay}\""), "the board loses bytes without it"));
    }
    if let Some(prompt) = &found.prompt {
        let text = prompt.pattern.as_deref().map_or_else(|| quoted(&prompt.text), quoted_pattern);
        lines.push(format!("prompt = {text}"));
        lines.push(match settle(replies(), found, boot) {
            Some(time) => commented(&format!("settle = {time}"), "some text came after the prompt"),
            None => {
                commented("# settle = \"50ms\"", "no text came after the prompt; a run says so if any does")
            }
        });
    } else if let Some(code) = code(found, boot) {
        lines.push(commented(&format!("prompt = {}", quoted_pattern(&code)), "the last line of a reply"));
    } else if replies().any(|reply| !reply.last.trim().is_empty()) {
        lines.push(commented(r#"silence = "30ms""#, "replies have no line end"));
    }
    let unsolicited = found.unsolicited.iter().map(|pattern| (pattern.as_str(), "it keeps coming unasked"));
    let in_boots = boot
        .lines_fitting(&compile(ERROR_RULE.1))
        .into_iter()
        .map(|it| (it, "each boot prints it; it fits `error`, so runs warn of it"));
    let row = |(pattern, why)| commented(&format!("  {},", quoted_pattern(pattern)), why) + "\n";
    let rows: String = unsolicited.chain(in_boots).map(row).collect();
    lines.extend((!rows.is_empty()).then(|| format!("ignore = [\n{rows}]")));
    lines
}

fn settle<'a>(replies: impl Iterator<Item = &'a Recording>, found: &Findings, boot: &Boot) -> Option<String> {
    // Without a prompt, a reply ends at its first line, and the rest of a boot would look like late text.
    let prompt = found.prompt.as_ref();
    let counts = |reply: &&Recording| prompt.is_some() || !boot.occurs_in(reply);
    let code = code(found, boot).map(|pattern| compile(&pattern));
    let lateness =
        |reply: &Recording| code.as_ref().map_or(reply.lateness(prompt), |it| reply.lateness_after(it));
    let latest = replies.filter(counts).filter_map(lateness).max()?;
    Some(rounded_up(latest * SETTLE_MARGIN))
}

fn reset(script: &Script, boot: &Boot) -> Vec<String> {
    let Some(command) = script.reset else {
        let comment = "every trace must start from the same state; `init` takes --reset too";
        return vec![commented(r#"# reset = { send = "reboot" }"#, comment)];
    };
    let mut lines = vec![format!("reset = {}", boot.reset(command))];
    let key = |key: &str, pattern: &str| format!("{key} = {}", quoted_pattern(&boot.for_any_build(pattern)));
    lines.extend(boot.ready().map(|pattern| commented(&key("ready", pattern), "the last line of the reset")));
    if let Some(pattern) = boot.banner() {
        lines.push(commented(&key("banner", pattern), "a line that only a boot prints"));
        lines.push(r#"on_reboot = "reboot""#.into());
    }
    lines
}

fn timeouts(found: &Findings, boot: &Boot) -> [String; 2] {
    let has_code = code(found, boot).is_some();
    let reply_time =
        |it: &Recording| if has_code { it.duration() } else { it.reply_time(found.prompt.as_ref()) };
    let step = found.replies.iter().flatten().map(reply_time).max();
    let reset = found.resets.iter().map(Recording::duration).max();
    [("step_timeout", step, LEAST_STEP_TIMEOUT), ("reset_timeout", reset, LEAST_RESET_TIMEOUT)].map(
        |(key, longest, least)| {
            let line =
                format!("{key} = {}", rounded_up(least.max(longest.unwrap_or_default() * TIMEOUT_MARGIN)));
            longest.map_or(line.clone(), |time| {
                commented(&line, &format!("the slowest took {}ms", time.as_millis().max(1)))
            })
        },
    )
}

fn inputs(script: &Script, found: &Findings, boot: &Boot) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    let mut input = |(command, replies): (&String, &Vec<Recording>)| {
        let name = name(command, "input", &names.iter().map(String::as_str).collect::<Vec<_>>());
        names.push(name.clone());
        let silent = replies.iter().filter(|reply| reply.is_silent()).count();
        let slowest = replies.iter().map(Recording::duration).max().unwrap_or_default();
        let own_key = match settle(replies.iter(), found, boot).filter(|_| found.prompt.is_none()) {
            _ if silent == replies.len() => Some("reply = false".into()),
            _ if silent > 0 => {
                Some(format!("reply = false, settle = {}", rounded_up(slowest * SETTLE_MARGIN)))
            }
            time => time.map(|time| format!("settle = {time}")),
        };
        let text = quoted(command);
        own_key.map_or(format!("{name} = {text}"), |key| format!("{name} = {{ send = {text}, {key} }}"))
    };
    script.commands.iter().zip(&found.replies).map(&mut input).collect()
}
