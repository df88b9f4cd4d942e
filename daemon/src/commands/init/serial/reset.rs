//! Derives `reset`, `ready` and `banner` from the recordings of the reset.

use std::sync::LazyLock;

use regex::Regex;

use super::patterns::{compile, is_only_noise, line_pattern, quoted, quoted_pattern, up_to_version};
use super::recording::Recording;
use super::session::Findings;

/// Words that are typical of a boot, and not of the answer to a command that only clears some state.
static BOOT_WORDS: LazyLock<Regex> =
    LazyLock::new(|| compile(r"(?i)\bboot|\brst\b|version|welcome|copyright|\bready\b|\bv?\d+\.\d+"));

pub(super) struct Boot<'a> {
    found: &'a Findings,
    /// The lines that every reset has printed, each with its pattern.
    lines: Vec<(&'a str, String)>,
    /// How many of `lines` come before any countdown or login. The board also prints those when it reboots by
    /// itself.
    lines_before_input: usize,
}

impl<'a> Boot<'a> {
    pub(super) fn new(found: &'a Findings) -> Self {
        let mut boot = Self { found, lines: Vec::new(), lines_before_input: 0 };
        let Some(first) = found.resets.first() else { return boot };
        let interaction = first.interactions.first().map_or(usize::MAX, |interaction| interaction.position);
        let others: Vec<_> = found.resets.iter().map(|other| boot.patterns_of(other)).collect();
        for (position, line) in first.output(found.prompt.as_ref()).into_iter().enumerate() {
            let pattern = line_pattern(line);
            if !is_only_noise(line) && others.iter().all(|patterns| patterns.contains(&pattern)) {
                boot.lines.push((line, pattern));
                boot.lines_before_input += usize::from(position < interaction);
            }
        }
        boot
    }

    pub(super) fn prints(&self, pattern: &str) -> bool {
        self.lines.iter().any(|(_, own)| own == pattern)
    }

    /// Patterns for the lines that only a boot prints, and that `rule` fits.
    pub(super) fn lines_fitting(&self, rule: &Regex) -> Vec<&str> {
        let named = [self.banner(), self.ready()];
        let fitting =
            self.lines.iter().filter(|(line, pattern)| rule.is_match(line) && !self.is_in_a_reply(pattern));
        fitting
            .map(|(_, pattern)| pattern.as_str())
            .filter(|pattern| !named.contains(&Some(pattern)))
            .collect()
    }

    /// Whether `reply` holds a boot: it waited at a countdown or login, or it repeated most lines of a boot,
    /// including the last.
    pub(super) fn occurs_in(&self, reply: &Recording) -> bool {
        let patterns = self.patterns_of(reply);
        let repeated = self.lines.iter().filter(|(_, pattern)| patterns.contains(pattern)).count();
        let ends_alike = self.lines.last().is_some_and(|(_, last)| patterns.contains(last));
        let has_boot_words = self.lines.iter().any(|(line, _)| BOOT_WORDS.is_match(line));
        // One repeated line is not enough, as a `version` command prints a line of the boot too. It counts
        // only if other text, such as a panic, came before it.
        let is_more_than_a_version =
            repeated > 1 || (has_boot_words && patterns.first().is_some_and(|first| !self.prints(first)));
        !reply.interactions.is_empty()
            || reply.has_lost_port
            || (ends_alike && 2 * repeated >= self.lines.len() && is_more_than_a_version)
    }

    /// A pattern for a line that every boot prints before it needs input, and that no ordinary reply holds.
    pub(super) fn banner(&self) -> Option<&str> {
        let reboots: Vec<_> =
            self.replies().filter(|reply| self.occurs_in(reply)).map(|it| self.patterns_of(it)).collect();
        let marks_a_boot = |(_, pattern): &&(&str, String)| {
            !self.is_in_a_reply(pattern) && reboots.iter().all(|patterns| patterns.contains(pattern))
        };
        let candidates: Vec<_> = self.lines[..self.lines_before_input].iter().filter(marks_a_boot).collect();
        let by_words = candidates.iter().find(|(line, _)| BOOT_WORDS.is_match(line));
        let by_place = if reboots.is_empty() { candidates.get(1) } else { candidates.first() };
        by_words.or(by_place).map(|(_, pattern)| pattern.as_str())
    }

    /// The last line of the reset, unless it is a reply like any other.
    pub(super) fn ready(&self) -> Option<&str> {
        let is_dialogue = self.found.resets.iter().any(|reset| !reset.interactions.is_empty());
        let (_, pattern) = self.lines.last().filter(|_| !is_dialogue)?;
        (self.lines.len() > 1 || !self.is_in_a_reply(pattern)).then_some(pattern)
    }

    /// `pattern`, which is that of a line of the boot, in a form that also fits the next build's line.
    pub(super) fn for_any_build(&self, pattern: &str) -> String {
        let line = self.lines.iter().find(|(_, own)| own == pattern).map(|(line, _)| *line);
        let Some(shorter) = line.and_then(up_to_version) else { return pattern.into() };
        let (fits, prompt) = (compile(&shorter), self.found.prompt.as_ref());
        let in_boot = self.lines.iter().filter(|(_, own)| own != pattern).map(|(line, _)| *line);
        let in_replies = self.replies().filter(|it| !self.occurs_in(it)).flat_map(|it| it.output(prompt));
        if in_boot.chain(in_replies).any(|other| fits.is_match(other)) { pattern.into() } else { shorter }
    }

    /// The value of `reset`, for this `command`.
    pub(super) fn reset(&self, command: &str) -> String {
        let send = |text: &str| format!("{{ send = {} }}", quoted(text));
        let expect = |pattern: &str| format!("{{ expect = {} }}", quoted_pattern(pattern));
        let interactions = self.found.resets.last().map_or(&[][..], |reset| &reset.interactions);
        if self.found.resets.iter().all(|reset| reset.is_silent() && !reset.has_lost_port) {
            return format!("{{ send = {}, reply = false }}", quoted(command));
        }
        if interactions.is_empty() {
            return send(command);
        }
        let end = match &self.found.prompt {
            Some(prompt) => Some(prompt.as_expected()),
            None => self.lines[self.lines_before_input..].last().map(|(_, pattern)| pattern.clone()),
        };
        let middle = interactions
            .iter()
            .map(|interaction| format!("{}, {}", expect(&interaction.pattern), send(&interaction.answer)));
        let rows = std::iter::once(send(command)).chain(middle).chain(end.as_deref().map(expect));
        format!("[\n{}]", rows.map(|row| format!("  {row},\n")).collect::<String>())
    }

    fn is_in_a_reply(&self, pattern: &String) -> bool {
        self.replies().any(|reply| !self.occurs_in(reply) && self.patterns_of(reply).contains(pattern))
    }

    fn replies(&self) -> impl Iterator<Item = &'a Recording> + use<'a> {
        self.found.replies.iter().flatten()
    }

    fn patterns_of(&self, recording: &Recording) -> Vec<String> {
        recording.output(self.found.prompt.as_ref()).into_iter().map(line_pattern).collect()
    }
}
