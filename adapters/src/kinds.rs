//! What a kind of target is, and the list of the built-in ones.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::path::Path;
use std::sync::Arc;

use serde::de::{DeserializeOwned, EnumAccess, Error, VariantAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::adapter::Adapter;
use crate::factory::TargetFactory;
use crate::fault_policy::FaultPolicy;
use crate::spec_error::SpecError;
use crate::{model, mqtt, process, pty, robot, serial, tcp};

/// Adds each built-in kind to `list`, in the order in which users see them.
#[doc(hidden)]
pub fn add_built_in_kinds(list: &mut impl KindList) {
    list.add::<robot::Spec>();
    list.add::<model::Spec>();
    list.add::<process::Spec>();
    list.add::<serial::Spec>();
    list.add::<pty::Spec>();
    list.add::<tcp::Spec>();
    list.add::<mqtt::Spec>();
    list.add::<mqtt::DeviceSpec>();
}

/// A kind of target. The type holds the kind's own keys of `[target]`.
///
/// `kind`, `folder` and the keys of [`FaultPolicy`] are read for it. Give it `#[serde(deny_unknown_fields)]`,
/// so that a misspelt key is refused.
pub trait Kind: DeserializeOwned + 'static {
    /// The value of `kind` in a spec.
    const NAME: &str;
    /// What such a target is, in a few words, for the help of `init`.
    const ABOUT: &str = "";
    /// The name and the text of each file that `init` writes, the spec first. Without any, `init` does not
    /// offer the kind.
    const TEMPLATE: &[(&str, &str)] = &[];
    /// The keys of that spec that `init` asks the user to set.
    const KEYS_TO_SET: &[&str] = &[];
    /// The keys, at any depth, whose values are blanked in logs, messages and reports. A value of fewer than
    /// four characters is not, as that would garble all text.
    const SECRET_KEYS: &[&str] = &[];

    /// Checks the keys and reads the files that they name. Relative paths start from `folder`.
    fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError>;
}

/// The value of [`Kind::TEMPLATE`] for these files in the folder `templates`. The examples among them are links
/// to `specs/`, as `cargo package` packs only this crate's folder.
macro_rules! template {
    ($($name:literal),+) => {
        &[$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/templates/", $name)))),+]
    };
}
pub(crate) use template;

/// Takes kinds one by one. So the daemon can read their keys from TOML, of which this crate knows nothing.
#[doc(hidden)]
pub trait KindList {
    fn add<K: Kind + Send + Sync + RefUnwindSafe>(&mut self);
}

type Prepare = dyn Fn(&FaultPolicy, &Path) -> Result<Adapter, SpecError> + Send + Sync + RefUnwindSafe;

/// The keys of `[target]` that belong to a built-in kind. It deserialises from `{ KIND = { keys } }`.
#[derive(Clone, Deserialize)]
pub struct TargetSpec(Keys);

#[derive(Clone)]
struct Keys(Arc<Prepare>);

impl TargetSpec {
    /// Checks the keys and reads the files that they name. Relative paths start from `folder`.
    pub fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<TargetFactory, SpecError> {
        TargetFactory::new((self.0.0)(fault_policy, folder)?, fault_policy)
    }
}

impl<'de> Deserialize<'de> for Keys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_enum("Kind", &[], SpecVisitor)
    }
}

struct SpecVisitor;

impl<'de> Visitor<'de> for SpecVisitor {
    type Value = Keys;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a kind of target with its keys")
    }

    fn visit_enum<A: EnumAccess<'de>>(self, data: A) -> Result<Keys, A::Error> {
        let (name, keys): (String, _) = data.variant()?;
        let unknown = Error::custom(format!("there is no kind {name:?}"));
        let mut reader = KeyReader { name, keys: Some(keys), spec: Err(unknown) };
        add_built_in_kinds(&mut reader);
        reader.spec
    }
}

/// Reads `keys` as the kind with this `name`, when that comes by.
struct KeyReader<A, E> {
    name: String,
    keys: Option<A>,
    spec: Result<Keys, E>,
}

impl<'de, A: VariantAccess<'de>> KindList for KeyReader<A, A::Error> {
    fn add<K: Kind + Send + Sync + RefUnwindSafe>(&mut self) {
        if let Some(keys) = self.keys.take_if(|_| self.name == K::NAME) {
            let spec = |kind: K| Keys(Arc::new(move |policy, folder| kind.prepare(policy, folder)));
            self.spec = keys.newtype_variant().map(spec);
        }
    }
}
