//! Whether reset seems to work.
//!
//! After a working reset, what came before makes no difference. Inputs whose last answer varies are
//! therefore tried again, to tell chance from something that survives the reset.

use std::collections::BTreeMap;

use probbbc_adapters::Fault;

use super::survey::{Opening, Survey, Trial};
use crate::run::Device;

/// A fair coin keeps to one of the patterns below for this many throws once in 2,000 times.
const THROWS: usize = 12;
/// Resets may take seconds, so only so many inputs are looked into.
const MAX_SUSPECTS: usize = 4;
const MAX_LATER_SUSPECTS: usize = 2;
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
        .filter_map(|group| Some((group, *group.iter().find(|trial| trial.opening != group[0].opening)?)));
    let (of_one, of_several): (Vec<_>, Vec<_>) = varying.partition(|(_, other)| other.inputs.len() == 1);
    for (group, other) in
        of_one.into_iter().take(MAX_SUSPECTS).chain(of_several.into_iter().take(MAX_LATER_SUSPECTS))
    {
        let inputs = other.inputs.clone();
        // Not every earlier trace sets what survives, so several pairs are tried.
        let changes = group.windows(2).filter(|pair| pair[0].opening != pair[1].opening);
        for pair in changes.take(MAX_PAIRS) {
            if follows_earlier_trace(survey, device, [pair[0], pair[1]]).await? {
                return Ok(Verdict::Suspect { inputs, sign: Sign::FollowsEarlierTrace });
            }
        }
        let came_once = group[1..].iter().all(|trial| trial.opening == other.opening);
        match pattern(survey, device, &inputs, came_once.then_some(&other.opening)).await? {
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
    for trial in pair.iter().cycle().take(THROWS) {
        survey.opening(device, &trial.before).await?;
        if survey.opening(device, &trial.inputs).await?.as_ref() != Some(&trial.opening) {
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
    settled: Option<&Opening>,
) -> Result<Option<Sign>, Fault> {
    let mut seen: Vec<Opening> = Vec::new();
    let (mut alternates, mut never_repeats, mut has_settled) = (true, true, true);
    while seen.len() < THROWS && (alternates || never_repeats || has_settled) {
        let Some(opening) = survey.opening(device, inputs).await? else { return Ok(None) };
        let earlier = |distance| seen.len().checked_sub(distance).map(|index| &seen[index]);
        alternates &= earlier(1) != Some(&opening) && earlier(2).is_none_or(|it| *it == opening);
        never_repeats &= !seen.contains(&opening);
        has_settled &= settled == Some(&opening);
        seen.push(opening);
    }
    let signs = [
        (alternates, Sign::Alternates),
        (never_repeats, Sign::NeverRepeats),
        (has_settled, Sign::OnlyAtFirst),
    ];
    Ok(signs.into_iter().find_map(|(holds, sign)| holds.then_some(sign)))
}
