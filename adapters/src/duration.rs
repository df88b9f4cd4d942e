//! Lengths of time in a spec.

use std::time;

use serde::{Deserialize, Deserializer, de};

/// Far longer than any real timeout, yet short enough that adding it to the current time cannot overflow.
const LONGEST_DURATION: time::Duration = time::Duration::from_secs(366 * 24 * 3600);

/// A length of time as a spec writes it: `"500ms"`, `"1.5 s"`, `"1h 30m"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duration(pub time::Duration);

impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const REMEDY: &str = "write a number and a unit in quotes, like \"500ms\", \"5s\" or \"30m\"";
        let text = String::deserialize(deserializer)
            .map_err(|_| de::Error::custom(format!("not a duration; {REMEDY}")))?;
        match humantime::parse_duration(text.trim()) {
            Ok(duration) if duration <= LONGEST_DURATION => Ok(Self(duration)),
            Ok(_) => Err(de::Error::custom(format!("{text:?} is longer than the limit of a year"))),
            Err(_) => Err(de::Error::custom(format!("{text:?} is not a duration; {REMEDY}"))),
        }
    }
}
