//! The suite must catch each of the usual mistakes in an adapter.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use probbbc_adapters::{Adapter, Conformance, Fault, FaultKind, FaultPolicy, Target, TargetFactory};
use probbbc_engine::Output;

#[derive(Clone, Copy, PartialEq)]
enum Mistake {
    None,
    ResetKeepsState,
    KeepsLateReplies,
    HidesFaults,
    StaysBroken,
    StrongRecoveryBreaks,
    DropKeepsThePort,
    OmitsAProposition,
}

/// A counter behind a port that only one may hold. Its replies take a moment.
struct Counter {
    mistake: Mistake,
    count: u32,
    replies: VecDeque<String>,
    is_port_taken: Arc<AtomicBool>,
    holds_port: bool,
    is_cut: Arc<AtomicBool>,
}

impl Counter {
    async fn exchange(&mut self) -> Result<Output, Fault> {
        match self.is_cut.load(SeqCst) {
            true if self.mistake == Mistake::HidesFaults => return Ok(Output::parse("n0")),
            true => return Err(Fault::new(FaultKind::Gone, "the line is cut")),
            false => self.replies.push_back(format!("n{}", self.count)),
        }
        tokio::task::yield_now().await;
        Ok(Output::parse(&self.replies.pop_front().unwrap()))
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.holds_port) {
            self.is_port_taken.store(false, SeqCst);
        }
    }
}

#[async_trait::async_trait]
impl Target for Counter {
    async fn reset(&mut self) -> Result<Output, Fault> {
        if !self.holds_port && self.is_port_taken.swap(true, SeqCst) {
            return Err(Fault::new(FaultKind::Fatal, "the port is busy"));
        }
        self.holds_port = true;
        if self.mistake != Mistake::ResetKeepsState {
            self.count = 0;
        }
        self.exchange().await
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        self.count += [1, 5, 0][input];
        self.exchange().await
    }

    async fn recover(&mut self, attempt: u32) -> Result<(), Fault> {
        if self.mistake != Mistake::KeepsLateReplies {
            self.replies.clear();
        }
        match self.mistake {
            Mistake::StaysBroken => {}
            Mistake::StrongRecoveryBreaks if attempt > 0 => self.is_cut.store(true, SeqCst),
            _ => self.is_cut.store(false, SeqCst),
        }
        Ok(())
    }

    async fn close(&mut self) {
        self.release();
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        if self.mistake != Mistake::DropKeepsThePort {
            self.release();
        }
    }
}

async fn check(mistake: Mistake) -> Result<(), String> {
    let (is_port_taken, is_cut) = (Arc::<AtomicBool>::default(), Arc::<AtomicBool>::default());
    let cut = is_cut.clone();
    let adapter = Adapter::new(["up", "jump", "ask"].map(String::from).into(), move |_| {
        let (is_port_taken, is_cut, replies) = (is_port_taken.clone(), is_cut.clone(), VecDeque::new());
        Box::new(Counter { mistake, count: 0, replies, is_port_taken, holds_port: false, is_cut })
    });
    let last = if mistake == Mistake::OmitsAProposition { "n4" } else { "n5" };
    let adapter = adapter.with_propositions(["n0", "n1", "n2", last]);
    let policy: FaultPolicy = toml::from_str("retries = 0").unwrap();
    let factory = TargetFactory::new(adapter, &policy).unwrap();
    let suite = Conformance::new(&factory, &[("up", "n1"), ("up", "n2")]);
    suite.with_fault("ask", || cut.store(true, SeqCst)).check().await
}

#[tokio::test]
async fn a_sound_adapter_passes_and_each_mistake_is_named() {
    assert_eq!(check(Mistake::None).await, Ok(()));
    for (mistake, words) in [
        (Mistake::ResetKeepsState, "after 2 steps of the script, reset gave \"n2\""),
        (Mistake::KeepsLateReplies, "after a step was dropped at its wait number 1, reset gave \"n1\""),
        (Mistake::HidesFaults, "the fault at `ask` was taken for the output \"n0\""),
        (Mistake::StaysBroken, "after the fault at `ask`, reset failed"),
        (Mistake::StrongRecoveryBreaks, "`recover(1)`"),
        (Mistake::DropKeepsThePort, "after another device was dropped, reset failed: the port is busy"),
        (Mistake::OmitsAProposition, "`jump` gave \"n5\""),
    ] {
        let message = check(mistake).await.expect_err(words);
        assert!(message.contains(words), "{message}");
    }
}
