//! Finds out whether a target that was down answers again.

use futures_util::future::join_all;
use tokio::sync::watch;

use super::target_states::{Condition, Health};
use crate::run::{self, Device, LogFile, Member};

/// One input that always meets a fault must not keep a target down, so up to this many are tried.
const MOST_INPUTS: usize = 3;

/// Tries each device of the target, on the calling thread. Gives nothing if `is_aborted` became true first.
pub(super) fn check(member: Member, mut is_aborted: watch::Receiver<bool>) -> Option<Condition> {
    let inputs = member.target.factory.inputs().len();
    let answers = run::runtime().ok()?.block_on(async {
        let mut devices = run::devices(&[member], 0, &LogFile::none());
        let answers = tokio::select! {
            answers = join_all(devices.iter_mut().map(|device| try_device(device, inputs))) => Some(answers),
            _ = is_aborted.wait_for(|&is_aborted| is_aborted) => None,
        };
        join_all(devices.iter_mut().map(Device::close)).await;
        answers
    })?;
    let health = match answers.iter().filter(|answer| answer.is_ok()).count() {
        0 => Health::Down,
        live if live < answers.len() => Health::Degraded,
        _ => Health::Good,
    };
    Some(Condition { health, trouble: answers.into_iter().find_map(Result::err) })
}

/// A reset alone would not do: a board that resets and then answers nothing would fail run after run.
async fn try_device(device: &mut Device, inputs: usize) -> Result<(), String> {
    let mut trouble = String::new();
    for input in (0..inputs).step_by(inputs.div_ceil(MOST_INPUTS)) {
        let start = device.reset().await.map_err(|fault| fault.message)?;
        trouble = match start.is_final() {
            true => format!("reset gave \"{start:.60}\""),
            false => match device.step(input, None).await {
                Ok(_) => return Ok(()),
                Err(fault) => fault.message,
            },
        };
    }
    Err(trouble)
}
