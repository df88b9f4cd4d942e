//! Finds a proposition that is also a part of another, as `RST` is of `ACK+RST`. A property on it misses that other.

use super::Property;
use crate::printable;
use crate::text::is_combining_mark;

impl Property {
    /// A warning, if the property names a part of one of the propositions that a target has `shown`, and not that
    /// whole. It is safe to print.
    #[doc(hidden)]
    pub fn doubt_about_parts<'a>(&self, shown: impl IntoIterator<Item = &'a str>) -> Option<String> {
        let names = self.monitor.propositions();
        let mut others = shown.into_iter().filter(|&whole| !names.iter().any(|name| name == whole));
        let (name, whole, sign) = others
            .find_map(|whole| names.iter().find_map(|name| Some((name, whole, sign_beside(name, whole)?))))?;
        let text = format!(
            "\"{name:.60}\" is also a part of \"{whole:.100}\", which the property does not count. If it should, name that too, or split a model's outputs with `separator = \"{sign}\"` in [target], or `--separator` for `check`. If not, give a model the separator \"__\", and any other target its `propositions`."
        );
        Some(printable(&text).into_owned())
    }
}

/// The punctuation that sets `part` off within `whole`. An underscore stands for a space, which may surround it.
fn sign_beside(part: &str, whole: &str) -> Option<char> {
    let is_sign = |it: char| !it.is_alphanumeric() && !is_combining_mark(it);
    whole.match_indices(part).find_map(|(start, _)| {
        let before = whole[..start].trim_end_matches('_').chars().next_back();
        let after = whole[start + part.len()..].trim_start_matches('_').chars().next();
        before.or(after).filter(|_| before.into_iter().chain(after).all(is_sign))
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_punctuation_sets_a_part_off() {
        let wholes = [
            "ACK·RST",
            "ACK+RST",
            "RST,ACK",
            "A_&_RST",
            "BURST+RST(0)",
            "RST",
            "BURST+A",
            "c1_RST",
            "RST_2+A",
            "_RST",
        ];
        let signs = wholes.map(|whole| super::sign_beside("RST", whole).unwrap_or(' '));
        assert_eq!(String::from_iter(signs), "·+,&+     ");
    }
}
