//! Whether reset seems to work.
//!
//! After a working reset, what came before makes no difference. Inputs whose last answer varies are
//! therefore tried again, to tell chance from something that survives the reset.

use std::collections::BTreeMap;

use probbbc_adapters::Fault;

use super::survey::{Response, Survey, Trial};
use crate::run::Device;

/// How often a doubtful trace is repeated. A fair coin would show one of the signs below once in 2,000 times.
const REPETITIONS: usize = 12;
/// Resets may take seconds, so this limits the single inputs that are looked into, then the longer sequences,
/// and then the pairs of trials for each.
const MAX_SUSPECT_INPUTS: usize = 4;
const MAX_SUSPECT_SEQUENCES: usize = 2;
const MAX_PAIRS: usize = 3;

pub(super) enum Verdict {
    /// No input was answered twice, so there is nothing to compare.
    Unknown,
    /// Any answers that vary do so whatever came before.
    Works {
        is_random: bool,
    },
    Suspect {
        inputs: Vec<usize>,
        sign: Sign,
    },
}

pub(super) enum Sign {
    FollowsEarlierTrace,
    Alternates,
    NeverRepeats,
    /// Weaker than the others, as a rare answer may come first by chance.
    OnlyAtFirst,
}

pub(super) async fn check(survey: &mut Survey, device: &mut Device) -> Result<Verdict, Fault> {
    let trials = std::mem::take(&mut survey.trials);
    // The shortest come first, as they name the cause best.
    let mut by_inputs: BTreeMap<_, Vec<_>> = BTreeMap::new();
    trials
        .iter()
        .for_each(|trial| by_inputs.entry((trial.inputs.len(), &trial.inputs)).or_default().push(trial));
    let groups: Vec<_> = by_inputs.into_values().filter(|group| group.len() > 1).collect();
    let mut verdict = if groups.is_empty() { Verdict::Unknown } else { Verdict::Works { is_random: false } };
    let varying = groups
        .iter()
        .filter_map(|group| Some((group, *group.iter().find(|trial| trial.response != group[0].response)?)));
    let (of_one, of_several): (Vec<_>, Vec<_>) = varying.partition(|(_, other)| other.inputs.len() == 1);
    for (group, other) in
        of_one.into_iter().take(MAX_SUSPECT_INPUTS).chain(of_several.into_iter().take(MAX_SUSPECT_SEQUENCES))
    {
        let inputs = other.inputs.clone();
        // Not every earlier trace sets what survives, so several pairs are tried.
        let changes = group.windows(2).filter(|pair| pair[0].response != pair[1].response);
        for pair in changes.take(MAX_PAIRS) {
            if follows_earlier_trace(survey, device, [pair[0], pair[1]]).await? {
                return Ok(Verdict::Suspect { inputs, sign: Sign::FollowsEarlierTrace });
            }
        }
        let came_once = group[1..].iter().all(|trial| trial.response == other.response);
        match pattern(survey, device, &inputs, came_once.then_some(&other.response)).await? {
            Some(sign @ Sign::OnlyAtFirst) => verdict = Verdict::Suspect { inputs, sign },
            Some(sign) => return Ok(Verdict::Suspect { inputs, sign }),
            None if matches!(verdict, Verdict::Works { .. }) => verdict = Verdict::Works { is_random: true },
            None => {}
        }
    }
    Ok(verdict)
}

/// Whether each of two trials gives its own answer again whenever its earlier trace is played again.
async fn follows_earlier_trace(
    survey: &mut Survey,
    device: &mut Device,
    pair: [&Trial; 2],
) -> Result<bool, Fault> {
    for trial in pair.iter().cycle().take(REPETITIONS) {
        survey.response(device, &trial.before).await?;
        if survey.response(device, &trial.inputs).await?.as_ref() != Some(&trial.response) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Repeats reset and `inputs` for as long as the answers do not look like chance. `settled` is the answer
/// that every trial but the first gave, if there is one.
async fn pattern(
    survey: &mut Survey,
    device: &mut Device,
    inputs: &[usize],
    settled: Option<&Response>,
) -> Result<Option<Sign>, Fault> {
    let mut seen: Vec<Response> = Vec::new();
    let (mut alternates, mut never_repeats, mut has_settled) = (true, true, true);
    while seen.len() < REPETITIONS && (alternates || never_repeats || has_settled) {
        let Some(response) = survey.response(device, inputs).await? else { return Ok(None) };
        let earlier = |distance| seen.len().checked_sub(distance).map(|index| &seen[index]);
        alternates &= earlier(1) != Some(&response) && earlier(2).is_none_or(|it| *it == response);
        never_repeats &= !seen.contains(&response);
        has_settled &= settled == Some(&response);
        seen.push(response);
    }
    let signs = [
        (alternates, Sign::Alternates),
        (never_repeats, Sign::NeverRepeats),
        (has_settled, Sign::OnlyAtFirst),
    ];
    Ok(signs.into_iter().find_map(|(holds, sign)| holds.then_some(sign)))
}
