//! The question that is asked of a target.

mod definitions;
mod description;
mod file;
mod joined;
mod lexer;
mod parser;
mod unsupported;

use std::collections::BTreeSet;

use crate::formula::Formula;
use crate::monitor::{Monitor, TooLarge};
use crate::{normalized, position_of_name, printable};

const MAX_CHARACTERS: usize = 20_000;
const MAX_FILE_CHARACTERS: usize = 200_000;

/// A property of a file or its refusal, after the name that the file gives it.
type FileEntry = (Option<String>, Result<Property, PropertyError>);

/// A mistake in a property.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct PropertyError {
    /// The index of the character at fault, counted from 0.
    pub character: usize,
    /// The cause and the remedy. Safe to print.
    pub message: String,
}

impl PropertyError {
    fn new(character: usize, message: impl Into<String>) -> Self {
        Self { character, message: printable(&message.into()).into_owned() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Threshold {
    probability: f64,
    is_upper: bool,
    is_strict: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Query {
    Maximum,
    Minimum,
    /// `P=?`, at this character. It needs a target that leaves no choice of inputs.
    Only {
        place: usize,
    },
    Threshold(Threshold),
}

/// How the probability will be found.
#[derive(Clone, Copy, PartialEq)]
enum Evaluation {
    /// From traces, which are finite.
    Measured,
    /// On a known model.
    Exact,
}

/// A checked property, such as `Pmax=? [ F<=13 "crash" ]`.
///
/// Inside the engine every property is an *objective* to maximise: the formula, or its negation where the
/// least probability is sought.
#[derive(Clone)]
pub struct Property {
    text: String,
    /// The name that a property file gives it.
    name: Option<String>,
    /// For a property from a file, its text with the constants and labels filled in.
    standalone_text: Option<String>,
    query: Query,
    formula: Formula,
    /// For each of the monitor's propositions, the index of the character at which the text first names it.
    places: Vec<usize>,
    /// The same for each of the monitor's inputs.
    input_places: Vec<usize>,
    monitor: Monitor,
}

impl Property {
    /// Reads PRISM's syntax. A bare formula asks for the maximum.
    pub fn parse(text: &str) -> Result<Self, PropertyError> {
        Self::from_text(text, Evaluation::Measured)
    }

    /// Like [`Property::parse`], and also takes `P<=0` and `P>=1` where no finite trace shows the failure. Only
    /// a known model can decide these, so the property is not for a search.
    pub fn parse_exact(text: &str) -> Result<Self, PropertyError> {
        Self::from_text(text, Evaluation::Exact)
    }

    /// The plain gate that `proposition` never holds: `P<=0 [ F "NAME" ]`.
    pub fn never(proposition: &str) -> Result<Self, PropertyError> {
        let gate = Self::parse(&format!("P<=0 [ F \"{proposition}\" ]")).ok();
        // A quote within the name could have made it a longer formula.
        gate.filter(|gate| gate.forbidden_proposition() == Some(&*normalized(proposition))).ok_or_else(|| {
            let remedy =
                "write one word without quotes in it, such as \"crash\"; a formula belongs in `property`";
            PropertyError::new(0, format!("\"{proposition:.60}\" is no proposition; {remedy}"))
        })
    }

    fn from_text(text: &str, evaluation: Evaluation) -> Result<Self, PropertyError> {
        check_length(text, "property", MAX_CHARACTERS)?;
        Self::from_tokens(text.into(), &lexer::tokens(text), evaluation)
    }

    /// Reads a PRISM property file, with its comments, names, labels and constants. The places in errors,
    /// later ones included, count from the start of the file.
    pub fn parse_file(text: &str) -> Result<Vec<Self>, PropertyError> {
        Self::from_file(text, Evaluation::Measured)
    }

    /// Like [`Property::parse_file`], and takes what [`Property::parse_exact`] takes.
    pub fn parse_file_exact(text: &str) -> Result<Vec<Self>, PropertyError> {
        Self::from_file(text, Evaluation::Exact)
    }

    /// Like [`Property::parse_file_exact`], with these values for its `constants`. A property that is refused
    /// leaves the others as they are.
    #[doc(hidden)]
    pub fn parse_each(text: &str, constants: &[(String, f64)]) -> Result<Vec<FileEntry>, PropertyError> {
        Self::each_of_file(text, constants, Evaluation::Exact)
    }

    fn from_file(text: &str, evaluation: Evaluation) -> Result<Vec<Self>, PropertyError> {
        Self::each_of_file(text, &[], evaluation)?.into_iter().map(|(_, property)| property).collect()
    }

    fn each_of_file(
        text: &str,
        constants: &[(String, f64)],
        evaluation: Evaluation,
    ) -> Result<Vec<FileEntry>, PropertyError> {
        check_length(text, "file", MAX_FILE_CHARACTERS)?;
        let characters: Vec<char> = text.chars().collect();
        let entries = file::entries(&characters, &lexer::tokens(text), constants)?;
        if entries.is_empty() {
            return Err(PropertyError::new(
                0,
                "the file holds no property; add one such as Pmax=? [ F \"crash\" ]",
            ));
        }
        let property = |entry: file::Entry| {
            let property =
                Self::from_tokens(characters[entry.span].iter().collect(), &entry.tokens, evaluation);
            let (name, standalone_text) = (entry.name.clone(), Some(entry.standalone_text));
            (entry.name, property.map(|property| Self { name, standalone_text, ..property }))
        };
        Ok(entries.into_iter().map(property).collect())
    }

    fn from_tokens(
        text: String,
        tokens: &[lexer::Spanned],
        evaluation: Evaluation,
    ) -> Result<Self, PropertyError> {
        let (query, formula) = parser::parse(tokens)?;
        let whole = |cause: String| PropertyError::new(tokens[0].1.start, cause);
        let monitor = Monitor::new(&formula, seeks_maximum(query)).map_err(whole)?;
        monitor.clone().check_size().map_err(|error: TooLarge| whole(error.to_string()))?;
        let place = |name: &String| {
            let names = |token: &lexer::Token| matches!(token, lexer::Token::Word(word) | lexer::Token::Quoted(word) if **word == **name);
            tokens.iter().find(|(token, _)| names(token)).map_or(0, |(_, place)| place.start)
        };
        let places = monitor.propositions().iter().map(place).collect();
        let input_place = |name: &String| {
            let token = lexer::Token::Input(name.as_str().into());
            tokens.iter().find(|(it, _)| *it == token).map_or(0, |(_, place)| place.start)
        };
        let input_places = monitor.inputs().iter().map(input_place).collect();
        let property =
            Self { text, name: None, standalone_text: None, query, formula, places, input_places, monitor };
        match property.objection_to_measuring().filter(|_| evaluation == Evaluation::Measured) {
            // The threshold's number follows `P` and its sign.
            Some(cause) => Err(PropertyError::new(tokens[2].1.start, cause)),
            None => Ok(property),
        }
    }

    /// Why traces cannot decide the threshold, if they cannot.
    fn objection_to_measuring(&self) -> Option<String> {
        let Query::Threshold(Threshold { is_upper, is_strict, .. }) = self.query else { return None };
        let (plain, risky) = if is_upper { ("P<=0", "P<=0.001") } else { ("P>=1", "P>=0.999") };
        if !self.is_plain_gate() {
            None
        } else if is_strict {
            Some(format!("no probability meets this threshold; write {plain}"))
        } else {
            self.monitor.is_safety().then(|| format!(
                "{plain} needs a formula whose failure a finite trace shows, and this one fails only on an endless trace; give it a bound, as in F<=100 or G<=100, allow a small risk, as in {risky}, or use `check` on a known model"
            ))
        }
    }

    /// The property for a target with these `inputs`, so that it knows the numbers of those that it names. A
    /// search and a model see to this themselves.
    #[must_use]
    pub fn with_inputs(&self, inputs: &[String]) -> Self {
        let mut property = self.clone();
        property.monitor.number_inputs(inputs);
        property
    }

    /// Refuses an `input="…"` that is not among `inputs`, and `P=?` if there are several.
    pub fn check_inputs(&self, inputs: &[String]) -> Result<(), PropertyError> {
        if let (Query::Only { place }, [_, _, ..]) = (self.query, inputs) {
            let cause = "the probability depends on the inputs; ask for Pmax=? or Pmin=?";
            return Err(PropertyError::new(place, cause));
        }
        let mut named = self.monitor.inputs().iter().zip(&self.input_places);
        let Some((name, &place)) = named.find(|(name, _)| position_of_name(inputs, name).is_none()) else {
            return Ok(());
        };
        let remedy = match crate::nearest(name, inputs.iter().map(String::as_str)) {
            Some(nearest) => format!("the nearest one that it has is \"{nearest}\""),
            None => "it has no inputs at all".into(),
        };
        Err(PropertyError::new(place, format!("the target has no input \"{name}\"; {remedy}")))
    }

    /// The property as it was written.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The name that its file gives it.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// A text that [`Property::parse`] reads as this property, without the file that it may come from.
    pub fn standalone_text(&self) -> &str {
        self.standalone_text.as_deref().unwrap_or(&self.text)
    }

    /// Whether the formula has this proposition in it.
    pub fn names(&self, proposition: &str) -> bool {
        self.monitor.propositions().iter().any(|name| *name == normalized(proposition))
    }

    /// Refuses a proposition that is not among `known`, as it is most likely a typo.
    pub fn check_propositions(&self, known: &BTreeSet<String>) -> Result<(), PropertyError> {
        self.check_propositions_beside(known, &[])
    }

    /// Like [`Property::check_propositions`]. For a name that is among `inputs`, it suggests `input="…"`.
    pub fn check_propositions_beside(
        &self,
        known: &BTreeSet<String>,
        inputs: &[String],
    ) -> Result<(), PropertyError> {
        self.check_names(|name| {
            if known.contains(name) || known.iter().any(|it| normalized(it) == name) {
                return None;
            }
            let remedy = match crate::nearest(name, known.iter().map(String::as_str)) {
                _ if position_of_name(inputs, name).is_some() => {
                    format!("that is an input, so write input=\"{name}\"")
                }
                Some(nearest) => format!("the nearest one that it has is \"{nearest}\""),
                None => "it has no propositions at all".into(),
            };
            Some(format!("the target never shows \"{name}\"; {remedy}"))
        })
    }

    /// Refuses the first proposition to which there is an `objection`, and points at it.
    pub(crate) fn check_names(
        &self,
        objection: impl Fn(&str) -> Option<String>,
    ) -> Result<(), PropertyError> {
        let mut named = self.monitor.propositions().iter().zip(&self.places);
        named.find_map(|(name, &place)| Some(PropertyError::new(place, objection(name)?))).map_or(Ok(()), Err)
    }

    /// Whether the strategy sought makes the formula most likely, as opposed to least likely.
    pub fn seeks_maximum(&self) -> bool {
        seeks_maximum(self.query)
    }

    /// The most steps that it takes to decide the formula, unless it is unbounded.
    pub fn horizon(&self) -> Option<u32> {
        self.monitor.horizon()
    }

    /// The probability that a threshold names.
    pub fn threshold(&self) -> Option<f64> {
        match self.query {
            Query::Threshold(threshold) => Some(threshold.probability),
            _ => None,
        }
    }

    /// Whether the threshold is `P<=0` or `P>=1`, so that a single trace can break it.
    pub fn is_plain_gate(&self) -> bool {
        self.threshold().is_some_and(|threshold| self.orient(threshold) == 0.0)
    }

    /// Whether the formula's `probability` meets the threshold, if there is one.
    pub fn is_met_by(&self, probability: f64) -> Option<bool> {
        let Query::Threshold(Threshold { probability: limit, is_upper, is_strict }) = self.query else {
            return None;
        };
        Some(if probability == limit { !is_strict } else { (probability < limit) == is_upper })
    }

    /// Turns a probability of the objective into one of the formula, and back.
    pub(crate) fn orient(&self, probability: f64) -> f64 {
        if self.seeks_maximum() { probability } else { 1.0 - probability }
    }

    /// Turns an interval for the objective into one for the formula, and back.
    pub(crate) fn orient_interval(&self, [low, high]: [f64; 2]) -> [f64; 2] {
        if self.seeks_maximum() { [low, high] } else { [1.0 - high, 1.0 - low] }
    }

    /// Whether this `probability` of the objective is on the wrong side of a threshold.
    pub(crate) fn is_broken_by(&self, probability: f64) -> bool {
        self.is_met_by(self.orient(probability)) == Some(false)
    }

    /// A fresh monitor of the objective.
    pub(crate) fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }
}

impl std::fmt::Debug for Property {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Property").field(&self.text).finish()
    }
}

fn check_length(text: &str, what: &str, limit: usize) -> Result<(), PropertyError> {
    match text.chars().nth(limit) {
        Some(_) => Err(PropertyError::new(
            limit,
            format!("the {what} is longer than the limit of {limit} characters"),
        )),
        None => Ok(()),
    }
}

fn seeks_maximum(query: Query) -> bool {
    match query {
        Query::Maximum | Query::Only { .. } => true,
        Query::Minimum => false,
        Query::Threshold(threshold) => threshold.is_upper,
    }
}
