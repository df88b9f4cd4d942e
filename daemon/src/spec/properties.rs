//! The properties of a spec: one `property`, or several `[properties]` with names.

use std::collections::BTreeSet;
use std::path::Path;

use probbbc_engine::{MAX_PROPERTIES, Property, PropertyError};
use toml::{Table, Value};

use super::document::{Document, is_bare_key};
use super::target::Target;
use crate::error::{Error, Result};
use crate::text_file::read_text;

/// A property's name becomes part of file names, whose length is limited.
const LONGEST_NAME: usize = 64;
const EXAMPLE: &str = "no_crash = 'P<=0.01 [ F<=10 \"crash\" ]'";

/// [`Property::parse`] or [`Property::parse_exact`].
pub(super) type Parser = fn(&str) -> std::result::Result<Property, PropertyError>;

#[derive(Clone)]
pub(crate) struct Properties {
    /// At least one.
    pub(crate) list: Vec<Property>,
    /// Empty for a spec with the key `property`.
    pub(crate) names: Vec<String>,
}

impl Properties {
    /// Reads `property` or `properties` with `parser`. A formula may name only what the `target` can show.
    pub(super) fn read(document: &Document, target: &Target, parser: Parser) -> Result<Self> {
        let (known, inputs) = (target.factory.propositions(), target.factory.inputs());
        let dot_model = if target.kind == "model" { target.factory.model() } else { None };
        let parse = |key: &str, value: &Value| {
            let text: String = document.read(key, value.clone(), &[])?;
            let refuse =
                |error: PropertyError| document.error_in_text(key, &text, error.character, &error.message);
            let property = parser(&text).map_err(refuse)?;
            dot_model.map_or(Ok(()), |model| model.check_whole_outputs(&property)).map_err(refuse)?;
            known
                .map_or(Ok(()), |known| property.check_propositions_beside(known, inputs))
                .map_err(refuse)?;
            property.check_inputs(inputs).map_err(refuse)?;
            Ok::<_, Error>(property.with_inputs(inputs))
        };
        let single = |key: &str, value| Ok(Self { list: vec![parse(key, value)?], names: Vec::new() });
        let several = match (document.table.get("property"), document.table.get("properties")) {
            (None, None) => {
                let remedy =
                    "the key is missing; begin with a line like property = 'Pmax=? [ F<=10 \"crash\" ]'";
                return Err(document.error("property", remedy));
            }
            (Some(one), None) => return single("property", one),
            (Some(one), Some(several)) if document.is_overridden("property") => {
                return match one.as_str().and_then(|name| Some((name, several.get(name)?))) {
                    Some((name, chosen)) => single(&format!("properties.{name}"), chosen),
                    None => single("property", one),
                };
            }
            (Some(_), Some(_)) if !document.is_overridden("properties") => {
                let remedy = "a spec has either this key or [properties]; move this one there, with a name";
                return Err(document.error("property", remedy));
            }
            (_, Some(several)) => table(document, several)?,
        };
        let list = several.iter().map(|(name, value)| parse(&format!("properties.{name}"), value));
        Ok(Self { list: list.collect::<Result<_>>()?, names: several.keys().cloned().collect() })
    }

    /// Each name with the text of its property.
    pub(crate) fn named(&self) -> impl Iterator<Item = (&String, &str)> {
        self.names.iter().zip(self.list.iter().map(Property::text))
    }

    /// The property, or the names of several, for a list of runs.
    pub(crate) fn title(&self) -> String {
        if self.names.is_empty() { self.list[0].text().into() } else { self.names.join(", ") }
    }

    /// The properties as lines of a spec.
    pub(super) fn to_toml(&self) -> String {
        if self.names.is_empty() {
            return format!("property = {}\n", Value::from(self.list[0].text()));
        }
        let lines = self.named().map(|(name, text)| format!("{name} = {}\n", Value::from(text)));
        format!("[properties]\n{}", lines.collect::<String>())
    }
}

fn table<'a>(document: &Document, value: &'a Value) -> Result<&'a Table> {
    let refuse = |cause: String| document.error("properties", cause);
    let table = (value.as_table().filter(|table| !table.is_empty()))
        .ok_or_else(|| refuse(format!("write a table with a line for each property, such as {EXAMPLE}")))?;
    if table.len() > MAX_PROPERTIES {
        return Err(refuse(format!(
            "there are more than the limit of {MAX_PROPERTIES}; split them among runs"
        )));
    }
    let mut seen = BTreeSet::new();
    for name in table.keys() {
        let refuse = |cause: &str| Err(document.error(&format!("properties.{name}"), cause));
        if !is_bare_key(name) || name.len() > LONGEST_NAME {
            return refuse(&format!("a name has up to {LONGEST_NAME} ASCII letters, digits, `_` and `-`"));
        }
        if !seen.insert(name.to_lowercase()) {
            return refuse("another name differs from it only in case, as their files would; rename one");
        }
    }
    Ok(table)
}

impl Document {
    /// If `properties` names a PRISM property file, replaces it with a table of that file's properties,
    /// and returns the table. A relative path starts from `folder`.
    pub(crate) fn read_property_file(&mut self, folder: &Path) -> Result<Option<Value>> {
        let Some(Value::String(path)) = self.table.get("properties") else { return Ok(None) };
        let has_own_formula =
            self.table.get("property").and_then(Value::as_str).is_some_and(|it| !is_bare_key(it));
        if has_own_formula {
            return Ok(None);
        }
        let path = folder.join(path);
        let text = read_text(&path).map_err(|cause| self.error("properties", cause))?;
        let pointing = |error: PropertyError| {
            let offset = text.char_indices().nth(error.character).map_or(text.len(), |(offset, _)| offset);
            Error::pointing(path.display(), &text, offset, error)
        };
        let mut table = Table::new();
        for (property, number) in Property::parse_file_exact(&text).map_err(pointing)?.iter().zip(1..) {
            let plain = |name: &str| name.replace(|c: char| !is_bare_key(c.encode_utf8(&mut [0; 4])), "_");
            let name =
                property.name().filter(|name| !name.is_empty()).map_or(format!("property_{number}"), plain);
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
}
