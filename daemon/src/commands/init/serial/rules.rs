//! A draft of `replies`: a rule for each line that tells a command's replies apart.

use super::patterns::{compile, constant_words, is_only_noise, line_pattern, name};
use super::reset::Boot;
use super::session::Findings;

/// The proposition and the pattern for failures. A command that the board does not know is one, or a typo in it
/// would pass the gate.
pub(super) const ERROR_RULE: (&str, &str) = (
    "error",
    concat!(
        r"(?i)error\b|(hard|bus|usage|seg)fault|\b(err|fail|failed|failure|fatal|fault|panic|abort|assert|exception|oops",
        r"|crash|crashed|corrupt|corrupted)\b|(unknown|unrecogni[sz]ed|invalid) command|command not found|sh: .* not found",
    ),
);
/// The propositions that other keys name, and the words that a property cannot use bare.
const RESERVED: [&str; 7] = [ERROR_RULE.0, "other", "reboot", "ready", "true", "false", "steps"];
/// A reply that varies in more lines than this is a listing, and a rule for each line would not help.
const MAX_RULES_FOR_A_REPLY: usize = 4;
const MAX_RULES: usize = 200;

pub(super) struct Rule<'a> {
    pub(super) name: String,
    pub(super) pattern: String,
    pub(super) example: &'a str,
    /// Whether it is no failure and fits each reply to some command, so that every sound run will show it.
    pub(super) is_usual: bool,
}

pub(super) fn draft<'a>(found: &'a Findings, boot: &Boot) -> Vec<Rule<'a>> {
    let prompt = found.prompt.as_ref();
    let (mut lines, mut constant) = (Vec::new(), Vec::new());
    for replies in &found.replies {
        let outputs: Vec<_> = replies.iter().map(|reply| reply.output(prompt)).collect();
        let patterns: Vec<Vec<_>> =
            outputs.iter().map(|lines| lines.iter().map(|it| line_pattern(it)).collect()).collect();
        let is_in_all = |pattern: &String| patterns.iter().all(|patterns| patterns.contains(pattern));
        constant.extend(patterns.iter().take(1).flatten().filter(|it| is_in_all(it)).cloned());
        for (reply, output) in replies.iter().zip(&outputs) {
            // A rule that fits a boot would report that line at every reset.
            let is_own = |line: &&str| !boot.prints(&line_pattern(line));
            let varies = |line: &&str| !is_in_all(&line_pattern(line));
            if boot.occurs_in(reply) {
                lines.extend(output.first().copied().filter(is_own));
                continue;
            }
            lines.extend(output.iter().copied().find(is_own).or(output.first().copied()));
            lines.extend(output.iter().copied().filter(is_own).filter(varies).take(MAX_RULES_FOR_A_REPLY));
            // What comes late is often the result, and what comes first only an acknowledgement.
            lines.extend(output.last().copied().filter(|_| reply.lateness(prompt).is_some()).filter(is_own));
        }
    }
    let (mut rules, error) = (Vec::<Rule>::new(), compile(ERROR_RULE.1));
    for example in lines.into_iter().filter(|line| !is_only_noise(line)) {
        let pattern = line_pattern(example);
        if rules.len() < MAX_RULES && rules.iter().all(|rule| rule.pattern != pattern) {
            let taken: Vec<_> = rules.iter().map(|rule| rule.name.as_str()).chain(RESERVED).collect();
            let is_usual = constant.contains(&pattern) && !error.is_match(example);
            rules.push(Rule {
                name: name(&constant_words(example), "value", &taken),
                pattern,
                example,
                is_usual,
            });
        }
    }
    rules
}
