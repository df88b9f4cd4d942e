//! Which properties a spec asks for, and what they are called: by `property`, `properties` and `never`.

use std::collections::BTreeSet;

use probbbc_engine::MAX_PROPERTIES;
use toml::{Table, Value};

use super::document::{Document, is_bare_key};
use crate::error::Result;

/// A property's name becomes part of file names, whose length is limited.
const LONGEST_NAME: usize = 64;
const EXAMPLE: &str = "no_crash = 'P<=0.01 [ F<=10 \"crash\" ]'";

/// A property as the spec gives it, before it is parsed.
pub(super) struct Question {
    pub(super) name: String,
    /// Where it stands, for messages.
    pub(super) key: String,
    pub(super) form: Form,
}

pub(super) enum Form {
    Formula(Value),
    /// A proposition in `never`.
    Never(String),
}

/// At least one question.
pub(super) struct Questions {
    pub(super) list: Vec<Question>,
    /// Whether each gets results and files under its name.
    pub(super) are_named: bool,
}

impl Document {
    pub(super) fn questions(&self) -> Result<Questions> {
        let (one, several) = (self.table.get("property"), self.table.get("properties"));
        let formula = |name: &str, key: String, value: &Value| Question {
            name: name.into(),
            key,
            form: Form::Formula(value.clone()),
        };
        let single = |question| Ok(Questions { list: vec![question], are_named: false });
        let mut never = self.never()?;
        let is_chosen = self.is_overridden("property");
        if let Some(name) = one.and_then(Value::as_str).filter(|_| is_chosen) {
            // A property file's name may have spaces. A formula, such as `F crash`, is never taken for a name.
            let is_formula = || probbbc_engine::Property::parse_exact(name).is_ok();
            let key = if is_bare_key(name) || is_formula() { name.into() } else { plain_name(name) };
            if let Some(value) = several.and_then(|several| several.get(&key)) {
                return single(formula(&key, format!("properties.{key}"), value));
            }
            let is_meant =
                |it: &Question| it.name == name || matches!(&it.form, Form::Never(it) if it == name);
            if let Some(index) = never.iter().position(is_meant) {
                return single(never.swap_remove(index));
            }
        }
        // A formula from outside takes the place of all that the file asks for.
        if is_chosen && !self.is_overridden("never") {
            never.clear();
        }
        let (mut list, is_table) = match (one, several) {
            (None, None) => (Vec::new(), false),
            (Some(one), _) if is_chosen || several.is_none() => {
                (vec![formula("property", "property".into(), one)], false)
            }
            (None, Some(several)) => (self.named_formulas(several)?, true),
            (Some(_), Some(several)) if self.is_overridden("properties") => {
                (self.named_formulas(several)?, true)
            }
            (Some(_), _) => {
                let remedy = "a spec has either this key or [properties]; move this one there, with a name";
                return Err(self.error("property", remedy));
            }
        };
        for question in never {
            if list.iter().any(|other| other.name.eq_ignore_ascii_case(&question.name)) {
                let cause = format!(
                    "another property is called {} too; give that one another name under [properties]",
                    question.name
                );
                return Err(self.error(&question.key, cause));
            }
            if list.len() == MAX_PROPERTIES {
                return Err(self.error("never", too_many()));
            }
            list.push(question);
        }
        if list.is_empty() {
            let remedy = "the key is missing; begin with a line like never = [\"crash\"], or property = 'Pmax=? [ F<=10 \"crash\" ]'";
            return Err(self.error("property", remedy));
        }
        Ok(Questions { are_named: is_table || list.len() > 1, list })
    }

    /// The names under which the properties get their own files. None for a single property, or a mistake.
    pub(crate) fn property_names(&self) -> Option<Vec<String>> {
        let questions = self.questions().ok().filter(|questions| questions.are_named)?;
        Some(questions.list.into_iter().map(|question| question.name).collect())
    }

    /// The distinct propositions that `key` lists, each with its own key. A single one needs no brackets.
    pub(super) fn listed_propositions(&self, key: &str) -> Result<Vec<(String, String)>> {
        let mut listed = match self.table.get(key) {
            None => Vec::new(),
            Some(Value::String(name)) => vec![(key.into(), name.clone())],
            Some(value) => {
                let names: Vec<String> = self.read(key, value.clone(), &[])?;
                names.into_iter().enumerate().map(|(index, name)| (format!("{key}[{index}]"), name)).collect()
            }
        };
        if listed.len() > MAX_PROPERTIES {
            return Err(self.error(key, too_many()));
        }
        listed.iter_mut().for_each(|(_, name)| *name = probbbc_engine::normalized(name.trim()).into());
        let mut seen = BTreeSet::new();
        listed.retain(|(_, name)| seen.insert(name.clone()));
        Ok(listed)
    }

    fn never(&self) -> Result<Vec<Question>> {
        let mut list = Vec::<Question>::new();
        for (key, proposition) in self.listed_propositions("never")? {
            let stem = format!("{:.LONGEST_NAME$}", plain_name(&proposition));
            // Propositions may differ only in what a file's name cannot hold.
            let (mut name, mut number) = (stem.clone(), 1);
            while list.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
                number += 1;
                let suffix = format!("_{number}");
                name = format!("{stem:.*}{suffix}", LONGEST_NAME - suffix.len());
            }
            list.push(Question { name, key, form: Form::Never(proposition) });
        }
        Ok(list)
    }

    fn named_formulas(&self, value: &Value) -> Result<Vec<Question>> {
        let refuse = |cause: String| self.error("properties", cause);
        let table: &Table = (value.as_table().filter(|table| !table.is_empty())).ok_or_else(|| {
            refuse(format!("write a table with a line for each property, such as {EXAMPLE}"))
        })?;
        if table.len() > MAX_PROPERTIES {
            return Err(refuse(too_many()));
        }
        let mut seen = BTreeSet::new();
        let question = |(name, value): (&String, &Value)| {
            let key = format!("properties.{name}");
            if !is_bare_key(name) || name.len() > LONGEST_NAME {
                return Err(self.error(
                    &key,
                    format!("a name has up to {LONGEST_NAME} ASCII letters, digits, `_` and `-`"),
                ));
            }
            if !seen.insert(name.to_lowercase()) {
                return Err(self.error(
                    &key,
                    "another name differs from it only in case, as their files would; rename one",
                ));
            }
            Ok(Question { name: name.clone(), key, form: Form::Formula(value.clone()) })
        };
        table.iter().map(question).collect()
    }
}

fn too_many() -> String {
    format!("there are more than the limit of {MAX_PROPERTIES}; split them among runs")
}

/// `name`, with `_` for each character that a property's name cannot hold.
pub(super) fn plain_name(name: &str) -> String {
    name.replace(|c: char| !is_bare_key(c.encode_utf8(&mut [0; 4])), "_")
}
