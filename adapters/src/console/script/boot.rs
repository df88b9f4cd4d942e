//! The boot that an input expects, and where it ends.

use humantime::format_duration;
use tokio::time::Instant;

use super::Script;
use crate::console::action::Action;
use crate::console::config::Reset;
use crate::console::restart::Restart;
use crate::target::Fault;
use crate::text::framer::Seen;
use crate::text::protocol::fits_past_noise;

/// What has been seen of an expected boot.
#[derive(Default)]
pub(super) struct Boot {
    /// Whether the action that causes it may have been played, so that the port may vanish.
    pub(super) may_have_begun: bool,
    /// Whether a restart has been played.
    pub(super) has_begun: bool,
    /// Whether it has ended ahead of a request, which is then answered like any other.
    pub(super) is_over: bool,
    pub(super) has_banner: bool,
    pub(super) ready_line: Option<String>,
    /// Whether a prompt has come since the latest request, banner or ready line.
    pub(super) has_prompt: bool,
    /// How many more prompts would show that the latest is the boot's, and not the end of an earlier reply.
    pub(super) prompts_in_doubt: u8,
}

impl Script<'_> {
    /// `restart` has just been applied, perhaps while a request `was_unanswered`.
    pub(super) fn note_restart(&mut self, restart: &Restart, was_unanswered: bool) {
        if restart.reopens() {
            // All of it came over the old link.
            self.watch().seen.clear();
        }
        let reboots = self.input.reboots;
        let prompts_in_doubt = if was_unanswered && !restart.reopens() { 2 } else { 0 };
        self.boot = Boot { may_have_begun: reboots, has_begun: reboots, prompts_in_doubt, ..Boot::default() };
    }

    /// Ahead of a request that draws a reply: lets a boot end that the `previous` action has begun.
    pub(super) async fn leave_boot(&mut self, previous: Option<&Action>) -> Result<(), Fault> {
        let protocol = self.session.config.protocol.clone();
        if matches!(previous, Some(Action::Restart(_))) {
            self.await_end_of_boot(previous).await?;
        } else {
            self.take_events()?;
            while self.next_seen().is_some() {}
            let boot = &self.boot;
            let has_ended = match &protocol.ready {
                Some(_) => boot.ready_line.is_some(),
                None => {
                    (boot.has_banner || (boot.has_begun && protocol.banner.is_none()))
                        && (boot.has_prompt || protocol.prompt().is_none())
                }
            };
            if !has_ended {
                return Ok(());
            }
            self.finish_text().await?;
        }
        self.boot = Boot { is_over: true, ..Boot::default() };
        self.watch().expects_boot = false;
        Ok(())
    }

    /// Waits for the ready line and then the prompt, as far as the spec has them. `last` is the latest action.
    pub(super) async fn await_end_of_boot(&mut self, last: Option<&Action>) -> Result<(), Fault> {
        let config = self.session.config.clone();
        let last_of_reset = match &config.reset {
            Reset::Dialogue { steps, request: None } => steps.last(),
            _ => None,
        };
        let has_prompt = config.protocol.prompt().is_some();
        let limit = self.input.timeout.unwrap_or(self.session.shared.reset_timeout);
        // A new connection to a device that runs on brings no banner.
        let only_reconnects = matches!(last, Some(Action::Restart(Restart::Reconnect)));
        let banner = config.protocol.banner.as_ref().filter(|_| !only_reconnects);
        let (awaited, key) = match (last, &config.protocol.ready, last_of_reset) {
            (Some(Action::Expect(_)), ..) => return Ok(()),
            (_, Some(ready), _) => (Some(ready).filter(|_| self.boot.ready_line.is_none()), "ready"),
            (_, None, Some(Action::Expect(last))) if !has_prompt => (Some(&last.pattern), "expect"),
            _ => (banner.filter(|_| !self.boot.has_banner), "banner"),
        };
        let remedy = "raise `reset_timeout` if it is just slow; if it waits for a key or a login, give this input `steps` with `expect`";
        let late =
            |what: String| format!("the boot showed no {what} within {}; {remedy}", format_duration(limit));
        let deadline = Instant::now() + limit;
        if let Some(pattern) = awaited {
            let Some((_, line)) = self.await_line(&[pattern], deadline).await? else {
                return self.timed_out(&late(format!("line that fits `{key}`")));
            };
            self.boot.ready_line = Some(line);
        }
        // After a ready line the prompt comes at once, if at all.
        let is_ready = config.protocol.ready.is_some();
        let deadline = if is_ready { Instant::now() + self.session.shared.step_timeout } else { deadline };
        if has_prompt && !self.await_prompt(deadline).await? && !is_ready {
            return self.timed_out(&late("prompt".into()));
        }
        if has_prompt
            && self.boot.prompts_in_doubt > 0
            && self.boot.ready_line.is_none()
            && !self.boot.has_banner
        {
            self.await_second_prompt(deadline).await?;
        }
        if has_prompt || self.boot.ready_line.is_some() {
            let line = self.boot.ready_line.as_deref().unwrap_or_default();
            self.add_output(&self.session.shared.rules.output_of_ready_line(line));
        }
        self.finish_text().await
    }

    /// The power may have cut a reply short, or not. So a first prompt ends the boot only if quiet follows it.
    async fn await_second_prompt(&mut self, deadline: Instant) -> Result<(), Fault> {
        let quiet = self.session.shared.step_timeout;
        while self.boot.prompts_in_doubt > 0 && self.advance(deadline.min(Instant::now() + quiet)).await? {
            self.take_events()?;
            while self.next_seen().is_some() {}
        }
        Ok(())
    }

    pub(super) fn next_seen(&mut self) -> Option<Seen> {
        let seen = self.watch().seen.pop_front()?;
        let protocol = &self.session.config.protocol;
        let [is_banner, is_ready] =
            [&protocol.banner, &protocol.ready].map(|sign| fits_past_noise(sign.as_ref(), &seen.text));
        self.boot.has_banner |= is_banner;
        self.boot.prompts_in_doubt = self.boot.prompts_in_doubt.saturating_sub(seen.is_prompt.into());
        self.boot.has_prompt = seen.is_prompt || (self.boot.has_prompt && !is_banner && !is_ready);
        if is_ready {
            self.boot.ready_line = Some(seen.text.clone());
        }
        Some(seen)
    }

    /// Whether only waits stand before the next restart. Until then the power may be off, and the port away.
    pub(super) fn awaits_restart(&self) -> bool {
        let mut later = self.input.actions.iter().skip(self.input.actions.len() - self.left);
        self.input.reboots
            && matches!(later.find(|it| !matches!(it, Action::Wait(_))), Some(Action::Restart(_)))
    }
}
