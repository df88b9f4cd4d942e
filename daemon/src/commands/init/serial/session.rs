//! Talks to a board of which nothing is known. It sends only line ends and the text that the user gave.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use probbbc_adapters::{ConsoleEcho, SerialConsole};
use regex::Regex;

use super::patterns::{compile, escaped, generalised, line_pattern};
use super::recording::{Interaction, Prompt, Recording};
use crate::error::{Error, Result};
use crate::terminal;

/// Each command is tried this many times, as replies may vary with the state or by chance.
const ROUNDS: usize = 4;
/// The longest wait for a reply to begin, and the longest pause in a boot that ends in no prompt.
const REPLY_WAIT: Duration = Duration::from_millis(1500);
/// How long to listen after a reply, for text that comes late.
const LATE_TEXT_WAIT: Duration = Duration::from_millis(300);
/// The longest pause before a prompt that is known to come.
const PROMPT_WAIT: Duration = Duration::from_secs(20);
/// Limits a recording of a board that keeps printing new lines.
const LONGEST_RECORDING: Duration = Duration::from_secs(90);
const MAX_RECORDED_LINES: usize = 5_000;
/// Lets a UART without a buffer keep up.
const CHAR_DELAY: Duration = Duration::from_millis(2);
/// A boot with more countdowns and logins than this is in a loop.
const MAX_INTERACTIONS: usize = 6;
/// The most line ends that are sent to see the same prompt twice in a row.
const MAX_PROMPT_TRIES: usize = 8;

static COUNTDOWN: LazyLock<Regex> =
    LazyLock::new(|| compile(r"(?i)\b(press|hit)\b.*\b(key|enter|return|space)\b[^0-9]*"));
static LOGIN: LazyLock<Regex> =
    LazyLock::new(|| compile(r"(?i)\b(login|user ?name|user|password( for \S+)?) ?: ?$"));

/// The text that may be sent.
pub(super) struct Script<'a> {
    pub(super) commands: &'a [String],
    pub(super) reset: Option<&'a str>,
    pub(super) login: &'a [String],
}

/// What the session has found out about the board.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) line_end: &'static str,
    pub(super) prompt: Option<Prompt>,
    pub(super) char_delay: Duration,
    /// Patterns for the lines that keep coming while nothing is asked.
    pub(super) unsolicited: Vec<String>,
    pub(super) resets: Vec<Recording>,
    /// For each command, its recordings.
    pub(super) replies: Vec<Vec<Recording>>,
}

pub(super) struct Session<'a> {
    console: SerialConsole,
    script: &'a Script<'a>,
    found: Findings,
}

impl<'a> Session<'a> {
    pub(super) fn new(console: SerialConsole, script: &'a Script<'a>) -> Self {
        Self { console, script, found: Findings { line_end: "\r", ..Findings::default() } }
    }

    pub(super) async fn explore(mut self) -> Result<Findings> {
        terminal::note("Listening.");
        let idle = self.record(REPLY_WAIT, false).await?;
        self.find_unsolicited_lines(&idle);
        self.find_line_end().await?;
        let commands = self.script.commands;
        self.found.replies.resize_with(commands.len(), Vec::new);
        for round in 0..ROUNDS {
            terminal::note(&format!("Trying the commands, round {} of {ROUNDS}.", round + 1));
            if round % 2 == 0 {
                self.reset().await?;
            }
            // The second half goes backwards, so that each command meets other states.
            for place in 0..commands.len() {
                let index = if round < ROUNDS / 2 { place } else { commands.len() - 1 - place };
                let reply = self.try_command(&commands[index], LATE_TEXT_WAIT).await?;
                self.found.replies[index].push(reply);
            }
        }
        self.reset().await?;
        let lasts = self.found.replies.iter().flatten().chain(&self.found.resets).map(|it| it.last.as_str());
        if let Some(prompt) = &mut self.found.prompt {
            prompt.generalise_over(lasts);
        }
        Ok(self.found)
    }

    /// Finds the lines that the board keeps printing while it is `idle`.
    fn find_unsolicited_lines(&mut self, idle: &Recording) {
        // A boot repeats lines too, but they stop. So a line counts only if it still comes after the last new
        // one.
        let mut times: BTreeMap<_, Vec<_>> = BTreeMap::new();
        idle.lines.iter().for_each(|(time, line)| times.entry(line_pattern(line)).or_default().push(*time));
        let last_new_line = times.values().map(|times| times[0]).max().unwrap_or_default();
        let goes_on = |times: &Vec<Duration>| {
            times.len() > 1 && times[times.len() - 1] > last_new_line + LATE_TEXT_WAIT
        };
        self.found.unsolicited =
            times.into_iter().filter(|(_, times)| goes_on(times)).map(|(pattern, _)| pattern).collect();
    }

    /// Finds the line end that the board accepts, and its prompt. A shell answers a line end alone with its
    /// prompt. Other firmware answers only a whole command.
    async fn find_line_end(&mut self) -> Result<()> {
        for line_end in ["\r", "\n"] {
            self.found.line_end = line_end;
            self.found.prompt = self.find_prompt().await?;
            if self.found.prompt.is_some() {
                return Ok(());
            }
        }
        let mut has_noise = false;
        for line_end in ["\n", "\r", "\r\n"] {
            self.found.line_end = line_end;
            // The first line end also clears what the earlier tries have left in the board's buffer.
            self.exchange("", LATE_TEXT_WAIT).await?;
            for command in self.script.commands {
                let reply = self.exchange(command, LATE_TEXT_WAIT).await?;
                let is_noise =
                    reply.output(None).iter().any(|line| line.contains(char::REPLACEMENT_CHARACTER));
                has_noise |= is_noise;
                if !reply.is_silent() && !is_noise {
                    self.found.prompt = Prompt::of(&reply.last).filter(|_| !reply.lines.is_empty());
                    return Ok(());
                }
            }
        }
        Err(Error::failure(match has_noise {
            true => {
                "the board answers with bytes that are not text; check --baud and --framing, or write a spec with `binary = true` by hand"
            }
            false => {
                "the board answered none of the commands, with any line end; check --port, --baud and the power, and give a command that draws a reply"
            }
        }))
    }

    /// The prompt that a line end alone brings. It is asked for again, as a boot that pauses after "Flash: "
    /// looks like a prompt too.
    async fn find_prompt(&mut self) -> Result<Option<Prompt>> {
        let mut prompt: Option<Prompt> = None;
        for _ in 0..MAX_PROMPT_TRIES {
            let reply = self.exchange("", LATE_TEXT_WAIT).await?;
            match Prompt::of(&reply.last) {
                Some(seen) if prompt.as_ref().is_none_or(|known| !known.is_like(&seen.text)) => {
                    prompt = Some(seen)
                }
                _ => break,
            }
        }
        Ok(prompt)
    }

    async fn reset(&mut self) -> Result<()> {
        if let Some(command) = self.script.reset {
            // A `reboot` may give the prompt back before it acts.
            let recording = self.try_command(command, REPLY_WAIT).await?;
            self.found.resets.push(recording);
        }
        Ok(())
    }

    async fn try_command(&mut self, command: &str, after_reply: Duration) -> Result<Recording> {
        let mut reply = self.exchange(command, after_reply).await?;
        if reply.echo == ConsoleEcho::Damaged && self.found.char_delay.is_zero() {
            self.found.char_delay = CHAR_DELAY;
            reply = self.exchange(command, after_reply).await?;
            // If the delay did not help, the reply only looked like a damaged echo.
            if reply.echo != ConsoleEcho::Whole {
                self.found.char_delay = Duration::ZERO;
            }
        }
        let lacks_prompt = |reply: &Recording, prompt: &Option<Prompt>| {
            prompt.as_ref().is_some_and(|it| !reply.has_shown(it))
        };
        // The prompt after a boot is lost with the rest of its text if the port was away.
        if reply.has_lost_port && lacks_prompt(&reply, &self.found.prompt) {
            let asked = self.exchange("", LATE_TEXT_WAIT).await?;
            if !lacks_prompt(&asked, &self.found.prompt) {
                return Ok(reply);
            }
        }
        if lacks_prompt(&reply, &self.found.prompt) {
            let last = reply.output(None).last().copied().unwrap_or_default();
            return Err(Error::failure(format!(
                "the prompt did not come back after `{command}`, and the last line was \"{last:.80}\"; restart the board \
                 and leave that command out, then add it to the spec by hand, with `on_timeout` if it hangs"
            )));
        }
        Ok(reply)
    }

    async fn exchange(&mut self, text: &str, after_reply: Duration) -> Result<Recording> {
        self.send(text).await?;
        self.record(after_reply, true).await
    }

    async fn send(&mut self, text: &str) -> Result<()> {
        let line = format!("{text}{}", self.found.line_end);
        self.console.send(&line, self.found.char_delay).await.map_err(Error::failure)
    }

    /// Listens until the board has said nothing new for `after_reply`. With `answers_prompts`, a countdown
    /// gets a line end and a login prompt gets its answer.
    async fn record(&mut self, after_reply: Duration, answers_prompts: bool) -> Result<Recording> {
        let (start, mut recording) = (Instant::now(), Recording::new());
        let (mut new_text_at, mut patterns) = (start, Vec::new());
        let (mut logins, losses) = (self.script.login.iter(), self.console.port_losses());
        while start.elapsed() < LONGEST_RECORDING && recording.lines.len() < MAX_RECORDED_LINES {
            let is_login = answers_prompts && LOGIN.is_match(&recording.last);
            let quiet = match &self.found.prompt {
                _ if is_login => LATE_TEXT_WAIT,
                _ if recording.has_lost_port && recording.is_silent() => 2 * REPLY_WAIT,
                // A shell need not redraw its prompt after a log line, so after a command it is enough that
                // the prompt has shown. A reset must end in the prompt.
                Some(prompt) if !prompt.is_like(&recording.last) => {
                    if after_reply < REPLY_WAIT && recording.has_shown(prompt) {
                        REPLY_WAIT
                    } else {
                        PROMPT_WAIT
                    }
                }
                _ if recording.is_silent() => REPLY_WAIT,
                // After a login, the answer to a password may take seconds.
                None if !recording.interactions.is_empty() && recording.last.is_empty() => 4 * REPLY_WAIT,
                _ => after_reply,
            };
            let read = self
                .console
                .read(quiet.saturating_sub(new_text_at.elapsed()))
                .await
                .map_err(Error::failure)?;
            if !recording.has_lost_port && self.console.port_losses() > losses {
                recording.has_lost_port = true;
                new_text_at = Instant::now();
                // Of a reset, only what comes after the port's return can be its boot.
                if after_reply == REPLY_WAIT {
                    recording = Recording { echo: recording.echo, has_lost_port: true, ..Recording::new() };
                    continue;
                }
            }
            let interaction = match read {
                Some(lines) => {
                    if self.add(&mut recording, lines, start.elapsed(), &mut patterns) {
                        new_text_at = Instant::now();
                    }
                    let countdown = COUNTDOWN.find(&recording.last).filter(|_| answers_prompts);
                    countdown.map(|found| (generalised(found.as_str().trim_end()), ""))
                }
                None if is_login => Some(self.login_step(&recording, &mut logins)?),
                None => break,
            };
            if let Some((pattern, answer)) =
                interaction.filter(|_| recording.interactions.len() < MAX_INTERACTIONS)
            {
                self.send(answer).await?;
                recording.interactions.push(Interaction {
                    pattern,
                    answer: answer.into(),
                    position: recording.lines.len(),
                });
                (recording.last, new_text_at) = (String::new(), Instant::now());
            } else if is_login && recording.interactions.len() >= MAX_INTERACTIONS {
                break;
            }
        }
        Ok(recording)
    }

    /// Adds what one read has brought. Returns whether any of it is new.
    fn add(
        &self,
        recording: &mut Recording,
        lines: Vec<String>,
        time: Duration,
        seen: &mut Vec<String>,
    ) -> bool {
        let (mut has_new_text, earlier_lines) = (false, recording.lines.len());
        for line in lines {
            let prompt = self.found.prompt.as_ref().map_or("", |prompt| prompt.text.trim_end());
            let pattern = line_pattern(line.strip_prefix(prompt).unwrap_or(&line).trim_start());
            if self.found.unsolicited.contains(&pattern) {
                continue;
            }
            has_new_text |= !seen.contains(&pattern);
            seen.push(pattern);
            recording.lines.push((time, line));
        }
        let last = self.console.unfinished_line();
        if !last.is_empty() {
            has_new_text |= recording.pauses.iter().all(|(_, earlier)| *earlier != last);
            recording
                .pauses
                .extend((recording.pauses.len() < MAX_RECORDED_LINES).then(|| (time, last.clone())));
        }
        // An unsolicited line after the prompt clears the unfinished line, but the board is still at its
        // prompt.
        let is_at_prompt = self.found.prompt.as_ref().is_some_and(|prompt| prompt.is_like(&recording.last));
        if !(is_at_prompt && last.is_empty() && recording.lines.len() == earlier_lines) {
            recording.last = last;
        }
        if recording.interactions.is_empty() {
            recording.echo = self.console.echo();
        }
        has_new_text
    }

    /// The pattern for the login prompt that the board shows, and its answer.
    fn login_step(
        &self,
        recording: &Recording,
        answers: &mut std::slice::Iter<'a, String>,
    ) -> Result<(String, &'a str)> {
        let prompt = LOGIN.find(&recording.last).map_or("", |found| found.as_str());
        let Some(answer) = answers.next() else {
            let remedy = match self.script.login {
                [] => "give --login USER, and then --login PASSWORD if it has one",
                _ => "check the answers: --login USER, and then --login PASSWORD",
            };
            return Err(Error::failure(format!("the board asks \"{:.80}\"; {remedy}", recording.last)));
        };
        Ok((format!("{}$", escaped(prompt)), answer))
    }
}
