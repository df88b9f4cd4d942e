//! The kinds of target that this program knows.

use std::path::Path;
use std::sync::OnceLock;
use std::{env, fmt};

use probbbc_adapters::{Adapter, FaultPolicy, Kind, KindList, SpecError, add_built_in_kinds};
use toml::Table;

use crate::error::Result;
use crate::spec::Document;
use crate::terminal::shell_word;

/// The daemon reads submitted specs with these, and relies on their doing no I/O.
const IRREPLACEABLE: [&str; 3] = ["robot", "model", "process"];

static KINDS: OnceLock<Kinds> = OnceLock::new();

/// The kinds of target that a program offers. The default has the built-in ones.
pub struct Kinds {
    entries: Vec<Entry>,
    has_outside_kinds: bool,
}

/// A [`Kind`] without its type.
pub(crate) struct Entry {
    pub(crate) name: &'static str,
    pub(crate) about: &'static str,
    pub(crate) template: &'static [(&'static str, &'static str)],
    pub(crate) keys_to_set: &'static [&'static str],
    pub(crate) secret_keys: &'static [&'static str],
    pub(crate) read: ReadKeys,
}

/// Reads a kind's own keys, as [`Document::read`] does.
type ReadKeys = fn(&Document, &str, Table, &[&str]) -> Result<Box<Prepare>>;
type Prepare = dyn Fn(&FaultPolicy, &Path) -> std::result::Result<Adapter, SpecError>;

impl Kinds {
    /// Adds the kind `K`. It takes the place of a kind of the same name, so it keeps working if a later
    /// release has one built in.
    ///
    /// # Panics
    ///
    /// If its name is `robot`, `model` or `process`.
    #[must_use]
    pub fn with<K: Kind>(mut self) -> Self {
        let is_taken = |name: &str| name.eq_ignore_ascii_case(K::NAME);
        assert!(!IRREPLACEABLE.into_iter().any(is_taken), "the kind `{}` is built in; rename yours", K::NAME);
        self.entries.retain(|entry| !is_taken(entry.name));
        self.entries.push(Entry::of::<K>());
        Self { has_outside_kinds: true, ..self }
    }

    /// Makes these the kinds of this process.
    pub(crate) fn install(self) {
        assert!(KINDS.set(self).is_ok(), "`probbbc::main` may be called only once");
    }
}

impl Default for Kinds {
    fn default() -> Self {
        struct BuiltIn(Vec<Entry>);
        impl KindList for BuiltIn {
            fn add<K: Kind>(&mut self) {
                self.0.push(Entry::of::<K>());
            }
        }
        let mut list = BuiltIn(Vec::new());
        add_built_in_kinds(&mut list);
        Self { entries: list.0, has_outside_kinds: false }
    }
}

impl fmt::Debug for Kinds {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.entries.iter().map(|entry| entry.name)).finish()
    }
}

impl Entry {
    fn of<K: Kind>() -> Self {
        Self {
            name: K::NAME,
            about: K::ABOUT,
            template: K::TEMPLATE,
            keys_to_set: K::KEYS_TO_SET,
            secret_keys: K::SECRET_KEYS,
            read: |document, place, keys, siblings| {
                let kind: K = document.read(place, keys.into(), siblings)?;
                Ok(Box::new(move |fault_policy, folder| kind.prepare(fault_policy, folder)))
            },
        }
    }
}

pub(crate) fn all() -> &'static [Entry] {
    &KINDS.get_or_init(Kinds::default).entries
}

/// The kind with this `name`, in any case.
pub(crate) fn find(name: &str) -> Option<&'static Entry> {
    all().iter().find(|entry| entry.name.eq_ignore_ascii_case(name.trim()))
}

/// What to call this program in a command that the user may copy. Plain `probbbc` would lack an outside kind.
pub(crate) fn program_name() -> String {
    let has_outside_kinds = KINDS.get().is_some_and(|kinds| kinds.has_outside_kinds);
    let path = env::args_os().next().filter(|_| has_outside_kinds).unwrap_or_default();
    Path::new(&path).file_name().map_or("probbbc".into(), |name| shell_word(&name.to_string_lossy()))
}
