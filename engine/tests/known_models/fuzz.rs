//! Damaged text never panics a parser, and what is accepted can be used. `scripts/fuzz` runs these for longer.

use probbbc_engine::{Model, Property, printable};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::automata::SAMPLES;
use crate::random_models::{cyclic, formula};
use crate::{config, model, property};

const PROPERTY_PIECES: &str = "Pmax=? P<=0.5 Pmin P [ ] ( ) , ; : ! & | => <=> < <= >= = X F G U W R steps true a \"b\" \" “ ' \
    0 1 7 50000 1e9 1_0 . ¬ é // \n \u{1b} + - { filter formula E const label k \"l\"";
const DOT_PIECES: &str = "digraph subgraph node edge graph { } [ ] ; , = -> - + : / __ \" “ ” \\ \\n \\N < > /* */ // # \n \r \
    label __start0 0 1 0.5 1e-320 nan é \u{1b} &#58; &#32; &#0; & | <br/> <td> </tr> &amp; shape=record shape=doublecircle";
const MEALY: &str =
    r#"digraph { __start0 -> p; p -> q [label="i / a"]; q -> p [label="i/b:0.5\ni/a__b:0.5"] }"#;

/// A valid text with a few stretches cut out or replaced by `pieces` or by any character.
fn damaged(valid: impl Strategy<Value = String>, pieces: &'static str) -> impl Strategy<Value = String> {
    let piece = prop_oneof![
        6 => select(pieces.split(' ').collect::<Vec<_>>()).prop_map(String::from),
        2 => "[ ]?",
        1 => any::<char>().prop_map(String::from),
    ];
    (valid, vec((any::<Index>(), select(&[0, 0, 1, 2, 9][..]), piece), 1..5)).prop_map(|(text, edits)| {
        let mut text: Vec<char> = text.chars().collect();
        for (place, length, piece) in edits {
            let start = place.index(text.len() + 1);
            text.splice(start..text.len().min(start + length), piece.chars());
        }
        text.into_iter().collect()
    })
}

fn property_text() -> impl Strategy<Value = String> {
    let frames =
        ["@", "Pmax=? [ @ ]", "P>=0.5 [@];", "const int k = 2\nlabel \"l\" = a;\n\"n\": F<=k \"l\" // c\n@"];
    (select(frames.to_vec()), formula(1))
        .prop_map(|(frame, formula)| frame.replace('@', &formula.to_string()))
}

fn dot_text() -> impl Strategy<Value = String> {
    prop_oneof![
        cyclic(2).prop_map(|mdp| mdp.dot()),
        Just(MEALY.to_owned()),
        select(SAMPLES).prop_map(String::from)
    ]
}

proptest! {
    #![proptest_config(config(3_000))]

    #[test]
    fn any_property_is_checked_or_refused(text in damaged(property_text(), PROPERTY_PIECES)) {
        for parsed in [Property::parse(&text).map(|one| vec![one]), Property::parse_file(&text)] {
            match parsed {
                Ok(properties) => {
                    let value = model(MEALY).optimum(&properties[0]);
                    prop_assert!(value.ok().is_none_or(|value| (0.0..=1.0).contains(&value)));
                }
                Err(error) => {
                    prop_assert!(error.character <= text.chars().count());
                    prop_assert_eq!(printable(&error.message), &*error.message);
                }
            }
        }
    }

    #[test]
    fn any_dot_is_refused_or_survives_being_written(text in damaged(dot_text(), DOT_PIECES)) {
        match Model::from_dot(&text) {
            Ok(read) => {
                let written = read.to_dot();
                prop_assert!(written.lines().all(|line| printable(line) == line));
                let (again, property) = (model(&written), property("Pmin=? [ !b U a ]"));
                prop_assert_eq!((again.states(), again.propositions()), (read.states(), read.propositions()));
                prop_assert!(again.inputs().iter().all(|input| read.inputs().contains(input)));
                prop_assert!((again.optimum(&property).unwrap() - read.optimum(&property).unwrap()).abs() < 1e-9);
            }
            Err(error) => {
                prop_assert!((1..=text.split('\n').count()).contains(&error.line));
                prop_assert_eq!(printable(&error.message), &*error.message);
            }
        }
    }
}
