//! The violations and remarks that the model finds in one step.

use std::fmt::Display;

use super::rules::Rule;

#[derive(Debug, PartialEq)]
pub(in crate::mqtt) struct Violation {
    pub(in crate::mqtt) rule: &'static Rule,
    pub(in crate::mqtt) client: usize,
    /// What the client got, or did not get.
    pub(in crate::mqtt) detail: String,
}

/// A warning for the user about something that may or may not be a violation.
#[derive(Debug, PartialEq)]
pub(in crate::mqtt) struct Remark {
    /// The rule that the broker broke, unless it was refusing. The protocol does not tell the two apart.
    pub(in crate::mqtt) in_doubt: Option<&'static Rule>,
    pub(in crate::mqtt) text: String,
}

#[derive(Debug, Default, PartialEq)]
pub(in crate::mqtt) struct Judgement {
    pub(in crate::mqtt) violations: Vec<Violation>,
    pub(in crate::mqtt) remarks: Vec<Remark>,
    /// The clients that got a message once more than it was due, which QoS 1 allows.
    pub(in crate::mqtt) duplicates: Vec<usize>,
    /// The rules that forbid a message which a faulty broker might well send in this step.
    pub(in crate::mqtt) tested_rules: Vec<&'static Rule>,
}

impl Judgement {
    pub(in crate::mqtt) fn has(&self, rule: &Rule) -> bool {
        self.violations.iter().any(|it| it.rule == rule)
    }

    /// The client got a packet that breaks `rule`.
    pub(super) fn violation(&mut self, rule: &'static Rule, client: usize, packet: impl Display) {
        self.add(rule, client, format_args!("got {packet}"));
    }

    pub(super) fn missing(&mut self, rule: &'static Rule, client: usize, what: impl Display) {
        self.add(rule, client, format_args!("did not get {what}"));
    }

    fn add(&mut self, rule: &'static Rule, client: usize, detail: impl Display) {
        if !self.violations.iter().any(|it| it.rule == rule && it.client == client) {
            self.violations.push(Violation { rule, client, detail: detail.to_string() });
        }
    }

    pub(super) fn remark(&mut self, in_doubt: Option<&'static Rule>, text: String) {
        let remark = Remark { in_doubt, text };
        if !self.remarks.contains(&remark) {
            self.remarks.push(remark);
        }
    }

    pub(super) fn note_tested(&mut self, rule: &'static Rule) {
        if !self.tested_rules.contains(&rule) {
            self.tested_rules.push(rule);
        }
    }
}
