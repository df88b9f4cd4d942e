//! The timeout of a step, at less cost than a new timer for each.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

/// One timer for the steps of a trace. To move a timer's deadline later takes no lock, unlike making a new one.
#[derive(Default)]
pub(crate) struct StepTimer(Option<Pin<Box<Sleep>>>);

impl StepTimer {
    /// The result of `step`, or `None` if it is not ready `limit` after it first had to wait.
    ///
    /// So the clock is read while the target works on the request, and never for a target that answers at once.
    pub(crate) fn limit<F: Future + Unpin>(
        &mut self,
        limit: Duration,
        mut step: F,
    ) -> impl Future<Output = Option<F::Output>> {
        let mut is_armed = false;
        poll_fn(move |context| {
            if let Poll::Ready(output) = Pin::new(&mut step).poll(context) {
                return Poll::Ready(Some(output));
            }
            let timer = self.0.get_or_insert_with(|| Box::pin(sleep_until(Instant::now() + limit)));
            if !std::mem::replace(&mut is_armed, true) {
                timer.as_mut().reset(Instant::now() + limit);
            }
            // A flood of bytes can use up the task's budget for polling, which must not hold the timeout back.
            Pin::new(&mut tokio::task::coop::unconstrained(timer.as_mut())).poll(context).map(|()| None)
        })
    }
}
