//! Keeps the search on a thread of its own, so that the devices play one batch while it learns from another.

use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use probbbc_engine::{Batch, Conclusion, Incident, PlayedTrace, Search, Stopped, Timing, TooLarge};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::oneshot;

use crate::error::{Error, Result};
use crate::store::{Point, Totals};

/// What the devices have found since the last answers.
pub(super) struct Answers {
    /// The traces of each of the oldest batches.
    pub(super) batches: Vec<Vec<PlayedTrace>>,
    pub(super) incidents: Vec<Incident>,
    pub(super) totals: Totals,
    pub(super) reset_cost: f64,
    pub(super) input_costs: Vec<f64>,
    /// Set when no more will come. The last batch may then lack some of its traces.
    pub(super) interruption: Option<Stopped>,
}

enum Message {
    Answers(Answers),
    IdleDevices,
}

pub(super) enum SearchUpdate {
    Batch(Batch),
    /// `failed` and `open` hold indices of properties.
    Progress {
        point: Point,
        steps_left: u64,
        failed: Vec<usize>,
        open: Vec<usize>,
    },
}

/// The driver's handle to the thread. Dropping it abandons the search.
pub(super) struct SearchThread {
    messages: mpsc::Sender<Message>,
    updates: UnboundedReceiver<SearchUpdate>,
    /// The search once it needs no more traces, and how it was interrupted, if it was.
    ended: oneshot::Receiver<Result<(Search, Option<Stopped>), TooLarge>>,
}

impl SearchThread {
    /// Goes on with a `search` that has used these `totals`.
    pub(super) fn start(mut search: Search, totals: Totals) -> Result<Self> {
        let (messages, incoming) = mpsc::channel();
        let (outgoing, updates) = unbounded_channel();
        let (end, ended) = oneshot::channel();
        let work = move || {
            let interruption = run_search(&mut search, totals, &incoming, outgoing);
            let _ = end.send(interruption.map(|interruption| (search, interruption)));
        };
        (thread::Builder::new().name("search".into()).spawn(work))
            .map_err(|cause| Error::failure(format!("cannot start a thread: {cause}")))?;
        Ok(Self { messages, updates, ended })
    }

    /// The next batch or progress. None once the search needs no more traces.
    pub(super) async fn next(&mut self) -> Option<SearchUpdate> {
        self.updates.recv().await
    }

    pub(super) fn answer(&self, answers: Answers) {
        // Sending fails only if the search has ended, and `conclusions` then says why.
        let _ = self.messages.send(Message::Answers(answers));
    }

    /// Asks for a batch beyond those that are usually under way.
    pub(super) fn ask_for_more(&self) {
        let _ = self.messages.send(Message::IdleDevices);
    }

    /// Sums up each property, once the search has heard of the last `incidents`. It blocks the thread.
    pub(super) async fn conclusions(&mut self, incidents: &[Incident]) -> Result<Vec<Conclusion>> {
        let (mut search, interruption) =
            (&mut self.ended).await.map_err(|_| Error::panic())?.map_err(Error::bad_input)?;
        incidents.iter().for_each(|incident| search.note(incident));
        search.conclude_each(interruption).map_err(Error::bad_input)
    }
}

/// Hands out batches and takes in their answers until the search ends. Says how it was interrupted, if it was.
fn run_search(
    search: &mut Search,
    mut totals: Totals,
    incoming: &mpsc::Receiver<Message>,
    outgoing: UnboundedSender<SearchUpdate>,
) -> Result<Option<Stopped>, TooLarge> {
    let (mut timing, mut last_answers, mut under_way) = (Timing::default(), Instant::now(), 0);
    loop {
        timing.elapsed = totals.elapsed() + last_answers.elapsed();
        let batch = search.next_batch(timing)?;
        timing.has_idle_devices = false;
        if let Some(batch) = batch {
            under_way += 1;
            let _ = outgoing.send(SearchUpdate::Batch(batch));
            continue;
        }
        let _ = outgoing.send(progress(search, totals));
        if under_way == 0 {
            return Ok(None);
        }
        let answers = match incoming.recv() {
            Ok(Message::Answers(answers)) => answers,
            Ok(Message::IdleDevices) => {
                timing.has_idle_devices = true;
                continue;
            }
            Err(_) => return Ok(Some(Stopped::Cancelled)),
        };
        (totals, timing.reset_cost, last_answers) = (answers.totals, answers.reset_cost, Instant::now());
        search.set_input_costs(&answers.input_costs);
        answers.incidents.iter().for_each(|incident| search.note(incident));
        answers.batches.iter().try_for_each(|traces| search.record_played(traces))?;
        under_way -= answers.batches.len();
        if answers.interruption.is_some() {
            return Ok(answers.interruption);
        }
    }
}

fn progress(search: &Search, totals: Totals) -> SearchUpdate {
    let progress = search.progress();
    let point = Point {
        steps: totals.steps,
        resets: totals.resets,
        property: progress.property,
        is_validating: progress.is_validating,
        model_states: progress.model_states,
        model_value: progress.model_value,
        estimate: progress.estimate,
        interval: progress.interval,
        coverage: progress.coverage,
    };
    SearchUpdate::Progress {
        point,
        steps_left: progress.steps_left,
        failed: progress.failed,
        open: progress.open,
    }
}
