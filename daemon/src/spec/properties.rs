//! The properties of a spec: one, or several with names. Each is checked against the target.

use std::collections::BTreeMap;
use std::path::Path;

use probbbc_engine::{Property, PropertyError};
use toml::{Table, Value};

use super::document::{Document, is_bare_key};
use super::questions::{Form, Question, plain_name};
use super::target::Target;
use crate::error::{Error, Result};
use crate::text_file::read_text;

/// [`Property::parse`] or [`Property::parse_exact`].
pub(super) type Parser = fn(&str) -> std::result::Result<Property, PropertyError>;

#[derive(Clone)]
pub(crate) struct Properties {
    /// At least one.
    pub(crate) list: Vec<Property>,
    /// Empty for a spec with a single `property`, or a single name in `never`.
    pub(crate) names: Vec<String>,
    /// Whether the spec has none, so that the search gets a gate which nothing can break.
    pub(crate) is_stand_in: bool,
}

impl Properties {
    /// Reads `property`, `properties` and `never` with `parser`. They may name only what the `target` has.
    pub(super) fn read(document: &Document, target: &Target, parser: Parser) -> Result<Self> {
        let is_missing =
            |key| document.table.get(key).is_none_or(|it| it.as_array().is_some_and(Vec::is_empty));
        if document.is_recheck && ["property", "properties", "never"].into_iter().all(is_missing) {
            let list = vec![Property::never("(unasked)").map_err(Error::bad_input)?];
            return Ok(Self { list, names: Vec::new(), is_stand_in: true });
        }
        let inputs = target.factory.inputs();
        let parse = |Question { key, form, .. }: &Question| match form {
            Form::Never(proposition) => never(document, key, proposition, target),
            Form::Formula(value) => {
                let text: String = document.read(key, value.clone(), &[])?;
                let checked = parser(&text).and_then(|property| {
                    check_propositions(&property, target, inputs)?;
                    property.check_inputs(inputs).map(|()| property.with_inputs(inputs))
                });
                checked.map_err(|error| document.error_in_text(key, &text, error.character, &error.message))
            }
        };
        let questions = document.questions()?;
        let list = questions.list.iter().map(parse).collect::<Result<_>>()?;
        let names = questions.list.into_iter().filter(|_| questions.are_named).map(|it| it.name);
        Ok(Self { list, names: names.collect(), is_stand_in: false })
    }

    /// Each name with the text of its property.
    pub(crate) fn named(&self) -> impl Iterator<Item = (&String, &str)> {
        self.names.iter().zip(self.list.iter().map(Property::text))
    }

    /// The property, or the names of several, for a list of runs.
    pub(crate) fn title(&self) -> String {
        if self.names.is_empty() && !self.is_stand_in {
            self.list[0].text().into()
        } else {
            self.names.join(", ")
        }
    }

    /// The properties as lines of a spec.
    pub(super) fn to_toml(&self) -> String {
        if self.is_stand_in {
            return String::new();
        }
        if self.names.is_empty() {
            return format!("property = {}\n", Value::from(self.list[0].text()));
        }
        let lines = self.named().map(|(name, text)| format!("{name} = {}\n", Value::from(text)));
        format!("[properties]\n{}", lines.collect::<String>())
    }
}

/// The propositions of `must_reach`, which are checked as those of a property are.
pub(super) fn must_reach(document: &Document, target: &Target) -> Result<Vec<String>> {
    let checked = |(key, name): (String, String)| never(document, &key, &name, target).map(|_| name);
    document.listed_propositions("must_reach")?.into_iter().map(checked).collect()
}

/// The gate against `proposition`, which stands at `key`.
fn never(document: &Document, key: &str, proposition: &str, target: &Target) -> Result<Property> {
    let gate =
        Property::never(proposition).and_then(|gate| check_propositions(&gate, target, &[]).map(|()| gate));
    gate.map_err(|error| document.error(key, error))
}

/// Refuses a proposition that the `target` is known not to have. One of the `inputs` gets its own remedy.
fn check_propositions(property: &Property, target: &Target, inputs: &[String]) -> Result<(), PropertyError> {
    let dot_model = target.factory.model().filter(|_| target.kind == "model");
    dot_model.map_or(Ok(()), |model| model.check_whole_outputs(property))?;
    target.factory.propositions().map_or(Ok(()), |known| property.check_propositions_beside(known, inputs))
}

impl Document {
    /// If `properties` names a PRISM property file, replaces it with a table of that file's properties,
    /// and returns the table. A relative path starts from `folder`.
    pub(crate) fn read_property_file(&mut self, folder: &Path) -> Result<Option<Value>> {
        let Some(Value::String(path)) = self.table.get("properties") else { return Ok(None) };
        let chosen = self.table.get("property").and_then(Value::as_str);
        let path = folder.join(path);
        if let Some(formula) = chosen.filter(|it| !is_bare_key(it)) {
            let entries = read_text(&path).ok().and_then(|text| Property::parse_each(&text, &[]).ok());
            if !entries.into_iter().flatten().any(|(name, _)| name.as_deref() == Some(formula)) {
                return Ok(None);
            }
        }
        let chosen = chosen.map(plain_name);
        let text = read_text(&path).map_err(|cause| self.error("properties", cause))?;
        let pointing = |error: PropertyError| {
            let offset = text.char_indices().nth(error.character).map_or(text.len(), |(offset, _)| offset);
            Error::pointing(path.display(), &text, offset, error)
        };
        let mut table = Table::new();
        let entries = Property::parse_each(&text, &self.constants()?).map_err(pointing)?;
        let count = entries.len();
        for ((name, property), number) in entries.into_iter().zip(1..) {
            let name = name.as_deref().map_or(format!("property_{number}"), plain_name);
            // A run that left out a gate could pass without it. So the user must choose another by name.
            let property = match property {
                Err(_) if chosen.as_ref().is_some_and(|chosen| *chosen != name) => continue,
                Err(mut error) if chosen.is_none() && count > 1 => {
                    error.message += ". To leave it out, pick another with `--property NAME`";
                    return Err(pointing(error));
                }
                property => property.map_err(pointing)?,
            };
            if table.insert(name.clone(), property.standalone_text().into()).is_some() {
                let path = path.display();
                return Err(Error::bad_input(format!(
                    "{path}: two properties are called {name:.80}; rename one"
                )));
            }
        }
        self.table.insert("properties".into(), table.clone().into());
        Ok(Some(table.into()))
    }

    /// The values for the constants of the property file.
    fn constants(&self) -> Result<Vec<(String, f64)>> {
        let Some(table) = self.table.get("constants") else { return Ok(Vec::new()) };
        let given: BTreeMap<String, f64> = self.read("constants", table.clone(), &[])?;
        let checked = |(name, value): (String, f64)| match value >= 0.0 && value.is_finite() {
            true => Ok((name, value)),
            false => {
                Err(self.error(&format!("constants.{name}"), "write a bound or a probability, from 0 up"))
            }
        };
        given.into_iter().map(checked).collect()
    }
}
