//! Reads a spec, and checks all of it before anything is started.

mod document;
mod keys;
mod overrides;
mod target;
mod wording;

use std::path::Path;

use probbbc_engine::{Property, PropertyError, Settings};
use toml::{Table, Value};

pub(crate) use self::document::Document;
use self::keys::Keys;
pub(crate) use self::overrides::{Override, Overrides};
pub(crate) use self::target::Target;
use crate::error::Result;

/// A question, the target to ask it of, and how to go about it.
#[derive(Clone)]
pub(crate) struct Spec {
    pub(crate) property: Property,
    pub(crate) target: Target,
    pub(crate) settings: Settings,
}

impl Spec {
    /// Reads the spec at `path`. Take the `overrides` from [`Overrides::list`].
    pub(crate) fn load(path: &Path, overrides: &[Override]) -> Result<Self> {
        let document = Document::load(path, overrides)?;
        Self::check(&document, |keys| own_target(&document, keys, path))
    }

    /// Checks `document`. Its target is what `target` makes of the table `[target]`, which may be missing.
    pub(crate) fn check(
        document: &Document,
        target: impl FnOnce(Option<&Table>) -> Result<Target>,
    ) -> Result<Self> {
        let keys = Keys::read(document)?;
        let mut settings = keys.settings(document)?;
        let target = target(keys.target.as_ref())?;
        let text = keys.property.ok_or_else(|| {
            document.error(
                "property",
                "the key is missing; begin with a line like property = 'Pmax=? [ F<=10 \"crash\" ]'",
            )
        })?;
        let refuse =
            |error: PropertyError| document.error_in_text("property", &text, error.character, &error.message);
        let property = Property::parse(&text).map_err(refuse)?;
        if let Some(known) = target.blueprint.propositions() {
            property.check_propositions(known).map_err(refuse)?;
            settings.knows_propositions = true;
        }
        Ok(Self { property, target, settings })
    }

    /// A spec that repeats this one from any folder, with the seed and every default spelled out.
    pub(crate) fn to_toml(&self) -> String {
        let mut text = format!("property = {}\n", Value::from(self.property.text()));
        if !self.target.keys.is_empty() {
            text += &format!("\n[target]\n{}\n", assignments(&self.target.keys).join("\n"));
        }
        format!("{text}\n{}", keys::spelled_out(&self.settings))
    }
}

/// `key = value` for each entry. The library would move tables to the end, and so reorder a target's inputs.
fn assignments(table: &Table) -> Vec<String> {
    fn inline(value: &Value) -> String {
        match value {
            Value::Table(table) => format!("{{ {} }}", assignments(table).join(", ")),
            Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
            _ => value.to_string(),
        }
    }
    let assignment = |(key, value): (&String, &Value)| {
        let with_zero = Table::from_iter([(key.clone(), 0.into())]).to_string();
        format!("{}{}", with_zero.strip_suffix("0\n").unwrap_or_default(), inline(value))
    };
    table.iter().map(assignment).collect()
}

impl Document {
    pub(crate) fn load(path: &Path, overrides: &[Override]) -> Result<Self> {
        let text = crate::text_file::read_text(path)?;
        Self::parse(path.display(), &text, overrides)
    }
}

impl Target {
    /// Reads the target of the spec at `path`, which need not have a property.
    pub(crate) fn load(path: &Path, overrides: &[Override]) -> Result<Self> {
        let document = Document::load(path, overrides)?;
        own_target(&document, Keys::read(&document)?.target.as_ref(), path)
    }
}

fn own_target(document: &Document, keys: Option<&Table>, path: &Path) -> Result<Target> {
    let keys = keys.ok_or_else(|| {
        document
            .error("target", "the table is missing; add [target] with a `kind`, as `probbbc init KIND` shows")
    })?;
    Target::check(document, "target", keys, path.parent().unwrap_or(Path::new("")))
}
