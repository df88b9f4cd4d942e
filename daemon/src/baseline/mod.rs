//! What `--against` compares a target with: an earlier run's folder, or a file that `accept` wrote.

mod file;

use std::collections::BTreeSet;
use std::path::Path;

use probbbc_engine::{KnownFailure, Model, Reference, position_of_name};

use crate::error::{Error, Result};
use crate::run;
use crate::spec::{Spec, Target};
use crate::store::{Against, Archive, Ending, Entry, NamedTrace, SPEC};
use crate::text_file::read_text;

pub(crate) struct Earlier {
    pub(crate) reference: Reference,
    /// The propositions that its reply rules could give, if it had such rules.
    pub(crate) propositions: Option<BTreeSet<String>>,
    /// See [`Archive::unprompted`].
    pub(crate) unprompted: BTreeSet<String>,
}

impl Earlier {
    /// Reads a run's folder, or a baseline file.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        match path.is_dir() {
            true => Self::of_run(path).map(|it| it.0),
            false if path.exists() => Self::parse(&path.display().to_string(), &read_text(path)?),
            false => Err(Error::bad_input(format!(
                "there is no {}; name the folder of a run, or a file that `probbbc accept` wrote",
                path.display()
            ))),
        }
    }

    /// What the run in `folder` knew at its end, and its archive.
    pub(crate) fn of_run(folder: &Path) -> Result<(Self, Archive)> {
        let (mut traces, mut before) = (Vec::new(), None);
        let archive = Archive::read_traces(folder, |entry| {
            match entry {
                Entry::Inherited(played) | Entry::Played(played) => traces.push(played),
                Entry::Reference(reference) => before = Some(*reference),
                _ => {}
            }
            Ok(())
        })?;
        let ending = archive.ending.clone().map_or_else(|| run::conclude_unfinished(folder, &archive), Ok)?;
        let (header, model) =
            (&archive.header, ending.model.as_deref().and_then(|it| Model::from_dot(it).ok()));
        // The journal of an earlier release does not hold them.
        let of_spec = || Target::load(&folder.join(SPEC), &[]).ok()?.reply_propositions();
        let mut propositions = header.propositions.clone().or_else(of_spec);
        let mut reference = match (before, ending.reference.clone(), model) {
            (Some(before), Some(updated), _) => {
                updated.with_traces(&before, &header.inputs, &archive.outputs, &traces)
            }
            // A re-check that did not come to its end has only half repaired its model.
            (Some(before), None, _) => {
                propositions = header.against.as_ref().and_then(|it| it.propositions.clone());
                before
            }
            (None, _, Some(model)) if header.replay.is_none() && archive.was_alive => {
                Reference::of_run(model, &header.inputs, &archive.outputs, &traces)
            }
            _ => {
                let remedy = "name the folder of a `probbbc run` that has played traces";
                return Err(Error::bad_input(format!(
                    "{} holds no learned model; {remedy}",
                    folder.display()
                )));
            }
        };
        for failure in failures(&ending) {
            reference.failures.retain(|known| known.inputs != failure.inputs);
            reference.failures.push(failure);
        }
        let mut unprompted = header.against.as_ref().map(|it| it.unprompted.clone()).unwrap_or_default();
        unprompted.extend(
            archive
                .unprompted
                .iter()
                .filter(|_| header.against.is_none() || ending.reference.is_some())
                .cloned(),
        );
        Ok((Self { reference, propositions, unprompted }, archive))
    }

    /// The description of a re-check of `spec` against this, which people know as `source`.
    pub(crate) fn against(&self, spec: &Spec, source: &str, sets_exit_code: bool) -> Result<Against> {
        let (inputs, reference) = (spec.target.factory.inputs(), &self.reference);
        if !reference.inputs.iter().any(|input| position_of_name(inputs, input).is_some()) {
            return Err(Error::bad_input(format!(
                "{source} has no input in common with this target; name a run or a baseline of the same device"
            )));
        }
        let longest = spec.properties.list.iter().map(|it| spec.settings.longest_trace(it)).max();
        let needed = reference.failures.iter().map(|it| it.inputs.len()).max().unwrap_or(0);
        if let Some(longest) = longest.filter(|&it| (it as usize) < needed) {
            return Err(Error::bad_input(format!(
                "{source} has a known failure of {needed} steps, which could not be tried in traces of {longest}; \
                 raise search.max_trace_length, or take the failure out of a baseline that `accept` writes"
            )));
        }
        Ok(Against {
            source: source.into(),
            sets_exit_code,
            has_property: !spec.properties.is_stand_in,
            inputs: reference.inputs.clone(),
            propositions: self.propositions.clone(),
            unprompted: self.unprompted.clone(),
        })
    }
}

/// The examples of a run's properties.
fn failures(ending: &Ending) -> Vec<KnownFailure> {
    let results = ending.each.iter().chain([ending]).map(|it| &it.result);
    let known = |trace: &NamedTrace| {
        let mut failure = KnownFailure::default();
        failure.inputs = trace.steps.iter().map(|step| step.input.clone()).collect();
        failure.answer.clone_from(trace.steps.last().map_or(&trace.start, |step| &step.output));
        failure.recurred = trace.recurred.unwrap_or_default();
        failure
    };
    results.flat_map(|it| it.shortest_trace.iter().chain(&it.late_trace)).map(known).collect()
}
