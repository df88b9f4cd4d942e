//! Every form of a property, and every refusal.

use std::collections::BTreeSet;
use std::fmt::Write;

use probbbc_engine::{Model, Property};

use crate::{model, property};

/// The model that shows these outputs, a word each, and then repeats the last. Each letter is a proposition.
fn showing(outputs: &str) -> Model {
    let outputs: Vec<&str> = outputs.split(' ').collect();
    let mut dot = String::from("digraph { __start0 -> 0\n");
    for (state, output) in outputs.iter().enumerate() {
        let (label, next) = (output.replace("", "__"), (state + 1).min(outputs.len() - 1));
        writeln!(dot, "{state} [label=\"{label}\"]; {state} -> {next} [label=\"go:1\"]").unwrap();
    }
    model(&(dot + "}"))
}

#[test]
fn each_form_has_its_meaning() {
    for (forms, holds_on, fails_on) in [
        (
            &["a", "\"a\"", "“a”", "'a'", "‘a’", "„a“", "« a »", "a & true", "a | false", "\u{feff}a\u{a0}"]
                [..],
            "a -",
            "- a",
        ),
        (&["!a", "¬a"], "b", "a"),
        (&["a & b", "a && b", "a ∧ b"], "ab", "a"),
        (&["a | b", "a || b", "a ∨ b"], "b", "c"),
        (&["a => b", "a -> b", "a → b"], "b", "a"),
        (&["a <=> b", "a <-> b"], "c", "b"),
        (&["X a", "X\n  a // why"], "- a -", "a - a"),
        (&["F a", "true U a"], "- - - a -", "-"),
        (&["G a"], "a", "a a a -"),
        (&["a U b"], "a a b -", "a"),
        (&["a W b"], "a", "a - b"),
        (&["a R b"], "b ab -", "b a"),
        (
            &["F<=2 a", "F<3 a", "F[0,2] a", "F[0,3) a", "F≤2 a", "F (a & steps<3)", "F (a&steps<=2)"],
            "- - a",
            "- - - a",
        ),
        (&["F>=2 a", "F>1 a"], "- - a -", "a a -"),
        (&["F[1,2] a", "F[1,3) a"], "- - a", "a - - a"),
        (&["F[2,2] a", "F=2 a", "X X a"], "- - a -", "a a - a"),
        (&["G<=2 a", "G<3 a", "G[0,3) a"], "a a a -", "a a -"),
        (&["G>=2 a"], "- - a", "a a - a"),
        (&["G[1,2] a"], "- a a -", "a - a"),
        (&["a U<=2 b", "a U<3 b", "a U[0,3) b"], "a a b", "a a a b"),
        (&["a U>=2 b", "a U[2,3] b"], "a a b", "b a b"),
        (&["F<=1_000 a", "F<=1e3 a"], "- a", "-"),
        (&["F (a & X (b U c))"], "- a b c", "- a - c"),
        (&["G (a => (F<=1 b))"], "a b -", "a - b"),
        (&["\"é\" U ü"], "é ü", "e ü"),
    ] {
        for form in forms {
            for text in [form.to_string(), format!("Pmax=? [ {form}\n]"), format!("Pmin=?[{form}\n];")] {
                let values =
                    [holds_on, fails_on].map(|outputs| showing(outputs).optimum(&property(&text)).unwrap());
                assert_eq!(values, [1.0, 0.0], "{text}");
            }
        }
    }
}

#[test]
fn precedence_is_that_of_prism() {
    let letters = ["-", "a", "b", "c", "ab", "ac", "bc", "abc"];
    let words =
        letters.iter().flat_map(|first| letters.map(|second| showing(&format!("{first} {second} -"))));
    let words: Vec<Model> = words.collect();
    let meaning = |formula: &str| -> Vec<f64> {
        let property = property(&format!("Pmax=? [ {formula} ]"));
        words.iter().map(|word| word.optimum(&property).unwrap()).collect()
    };
    for (written, meant, not_meant) in [
        ("!a & b", "(!a) & b", "!(a & b)"),
        ("a | b & c", "a | (b & c)", "(a | b) & c"),
        ("a <=> b | c", "a <=> (b | c)", "(a <=> b) | c"),
        ("a => b <=> c", "a => (b <=> c)", "(a => b) <=> c"),
        ("a => b => c", "a => (b => c)", "(a => b) => c"),
        ("F a & b", "F (a & b)", "(F a) & b"),
        ("X a => b", "X (a => b)", "(X a) => b"),
        ("a & b U c", "(a & b) U c", "a & (b U c)"),
        ("a U b | c", "a U (b | c)", "(a U b) | c"),
        ("F a U b", "(F a) U b", "F (a U b)"),
    ] {
        assert_eq!(meaning(written), meaning(meant), "{written}");
        assert_ne!(meaning(written), meaning(not_meant), "{written}");
    }
}

#[test]
fn a_threshold_must_hold_under_every_strategy() {
    for (query, seeks_maximum, met) in [
        ("P<=0.5", true, [true, true, false]),
        ("P<0.5", true, [true, false, false]),
        ("P>=0.5", false, [false, true, true]),
        ("P>.5", false, [false, false, true]),
        ("Pmax<=5e-1", true, [true, true, false]),
    ] {
        let property = property(&format!("{query} [ F a ]"));
        assert_eq!((property.seeks_maximum(), property.threshold()), (seeks_maximum, Some(0.5)), "{query}");
        assert_eq!(
            [0.4, 0.5, 0.6].map(|probability| property.is_met_by(probability).unwrap()),
            met,
            "{query}"
        );
    }
    assert_eq!(property("F a").is_met_by(0.5), None);
}

#[test]
fn the_horizon_counts_steps() {
    for (text, horizon) in [
        ("a", Some(0)),
        ("F[0,5) a", Some(4)),
        ("F (a & steps<5)", Some(4)),
        ("G<=3 (X a)", Some(4)),
        ("F a", None),
    ] {
        assert_eq!(property(text).horizon(), horizon, "{text}");
    }
}

/// `‸` in `marked` stands before the character that the error must point at.
#[track_caller]
fn assert_refused<T: std::fmt::Debug>(
    parse: fn(&str) -> Result<T, probbbc_engine::PropertyError>,
    marked: &str,
    words: &str,
) {
    let error = parse(&marked.replace('‸', "")).unwrap_err();
    assert!(error.message.contains(words), "{marked:.80}: {error}");
    if let Some(place) = marked.chars().position(|character| character == '‸') {
        assert_eq!(error.character, place, "{marked:.80}: {error}");
    }
}

#[test]
fn each_refusal_points_at_its_cause() {
    for (marked, words) in [
        ("‸", "expected a formula, but found the end"),
        ("‸F a & b", "PRISM reads it as `F (\"a\" & \"b\")` and Spot as `(F \"a\") & \"b\"`"),
        ("‸a | b U c", "ambiguous"),
        ("‸G F a", "bound one of them"),
        ("‸(F a) & (G b)", "bound one of them"),
        ("P<=‸0 [ G a ]", "whose failure a finite trace shows"),
        ("P>=‸1 [ F a ]", "give it a bound"),
        ("P<‸0 [ F a ]", "write P<=0"),
        ("F input‸!=\"a\"", "as in !input="),
        ("F input‸=5", "name an input as in"),
        ("P<=‸5 [ F a ]", "from 0 to 1"),
        ("P<=5‸% [ F a ]", "0.05 for 5%"),
        ("P<=0‸,05 [ F a ]", "decimal point"),
        ("‸Pmax>=0.5 [ F a ]", "under every strategy"),
        ("‸Rmax=? [ F a ]", "rewards"),
        ("Pmax=? ‸F a", "square brackets"),
        ("Pmax=? [ F a ‸", "expected `]`"),
        ("Pmax=? [ F x‸=5 ]", "no variables"),
        ("F (“é” ‸b)", "expected `)`"),
        ("F ‸\"a", "never closed"),
        ("F ‸\"\"", "needs a name"),
        ("F ‸\"a b\"", "one word"),
        ("GF ‸a", "a space between two operators"),
        ("F<=‸2.5 a", "whole number"),
        ("F<=‸k a", "whole number"),
        ("F<=k‸+1 a", "arithmetic is not supported; work it out"),
        ("F<=(2‸*5) a", "work it out"),
        ("F[1,k‸-1] a", "work it out"),
        ("P>=1‸-0.01 [ F a ]", "work it out"),
        ("F c1‸-crash", "put that in double quotes"),
        ("‸filter(max, Pmax=? [ F a ], \"init\")", "filters are not supported"),
        ("Pmax=? [ F a ‸{\"init\"} ]", "filters are not supported"),
        ("‸formula bad = a | b", "belongs in a property file"),
        ("‸const int k = 3; F<=k a", "belongs in a property file"),
        ("‸E [ F a ]", "path quantifier `E`"),
        ("‸A [ G a ]", "path quantifier `A`"),
        ("Pmax=? [ F ‸P>0.5 [ X a ] ]", "a probability within a formula"),
        ("‸multi(Pmax=? [ F a ], Pmax=? [ F b ])", "several objectives"),
        ("‸R{\"time\"}max=? [ F a ]", "rewards"),
        ("Pmax=? [ F‸{rew{\"r\"}>=1} a ]", "bound the steps"),
        ("Pmax=? [ F‸^{rew{\"r\"}>1} a ]", "bound the steps"),
        ("‸LRA=? [ a ]", "steady states"),
        ("F<=(3 ‸a", "expected `)`"),
        ("F<‸0 a", "below 0"),
        ("F<‸(0) a", "below 0"),
        ("F<=(3)‸+1 a", "write the plain number"),
        ("F‸[3,2] a", "holds no position"),
        ("F‸[2,2) a", "holds no position"),
        ("a ‸\u{1b}[2J", "'\\u{1b}' has no meaning"),
    ] {
        assert_refused(Property::parse, marked, words);
    }
}

#[test]
fn a_gate_is_plain_if_one_trace_breaks_it() {
    for text in ["P<=0 [ F a ]", "P<=0 [ G<=5 a ]", "P>=1 [ G !a ]", "P>=1 [ G (a => F<=3 b) ]"] {
        assert!(property(text).is_plain_gate(), "{text}");
    }
    for text in ["P<=0.01 [ F a ]", "P<=1 [ F a ]", "P>=0 [ G a ]", "F a"] {
        assert!(!property(text).is_plain_gate(), "{text}");
    }
}

#[test]
fn prisms_other_keywords_are_still_propositions() {
    for text in ["filter U E", "formula U=3 const", "A & label", "F (P | multi)"] {
        property(text);
    }
}

#[test]
fn each_limit_is_named() {
    let names = |count: usize| (0..count).map(|index| format!("p{index}")).collect::<Vec<_>>();
    for (text, words) in [
        ("F<=50001 a".into(), "limit of 50000"),
        ("(".repeat(10_000), "limit of 100"),
        ("!".repeat(10_000), "limit of 100"),
        ("a => ".repeat(1_000) + "a", "limit of 100"),
        ("a".repeat(20_001), "limit of 20000 characters"),
        (names(65).join(" | "), "limit of 64 propositions"),
        ("F (a & (F[40,40] b))".into(), "too complex"),
        (format!("(F {})", names(30).join(") & (F ")), "too complex"),
    ] {
        assert_refused(Property::parse, &text, words);
    }
    for text in [
        "F<=50000 a".into(),
        "X ".repeat(100) + "a",
        names(64).join(" | "),
        "G<=1000 (a => (F<=50 b))".into(),
    ] {
        property(&text);
    }
}

#[test]
fn an_unknown_proposition_is_shown_with_the_nearest() {
    let known = BTreeSet::from(["crash", "idle"].map(String::from));
    let error = property("idle U \"crahs\"").check_propositions(&known).unwrap_err();
    assert_eq!(error.character, 7);
    assert!(error.message.contains("the nearest one that it has is \"crash\""), "{error}");
}

#[test]
fn a_property_file_has_names_constants_and_labels() {
    let file = r#"// Comments; with "anything
        const int k = 2; const double risk = 0.25
        label "either" = "a" | "b";
        "soon": Pmax=? [ F<=k "either" & "c" ];
        P<=risk
          [ F[0,k)
            "a" ]  // a second one
        G !"d"
        "a"
          | "b"
    "#;
    let properties = Property::parse_file(file).unwrap();
    let values: Vec<_> =
        properties.iter().map(|property| showing("a - b").optimum(property).unwrap()).collect();
    assert_eq!(values, [0.0, 1.0, 1.0, 1.0]);
    assert_eq!(properties[0].text(), r#""soon": Pmax=? [ F<=k "either" & "c" ]"#);
    assert_eq!((properties[0].horizon(), properties[1].threshold()), (Some(2), Some(0.25)));

    let doubling = "label \"a\" = \"a\" & \"a\"\n".repeat(60) + "F a";
    for (marked, words) in [
        ("‸// nothing", "holds no property"),
        ("const int k;\nF<=‸k a", "--const k=NUMBER"),
        ("F a\nPmax=? [ F<=‸k a ]", "whole number"),
        ("const int k = 2;\nPmax=? [ F<=k‸+1 a ]", "work it out"),
        ("const int k = 2;\nconst int m = k + 1;\nF<=‸m a", "no arithmetic"),
        ("label \"x\" ‸: a; F x", "write `=`"),
        ("Pmax=? [ F a ]\n‸R<=5 [ F a ]", "rewards"),
        ("const int k\n‸R=? [ C<=3 ]", "rewards"),
        ("const int k =\n‸P<=0 [ F a ]\nF b", "the definition of `k`"),
        ("const int k ‸P<=0 [ F a ]\nF b", "the definition of `k`"),
        ("label \"x\" = a &\n‸P<=0 [ F a ];\nF b", "the definition of `x`"),
        ("label \"x\" = \"y\"; label \"y\" = \"x\"; F \"x\"", "in a circle"),
        ("const int k = m; const int m = k; F<=‸k a", "plain number"),
        ("F a\n\"n\": ‸filter(forall, P>=1 [ F a ])", "filters are not supported"),
        (&doubling, "labels filled in"),
        (&"a;".repeat(1_001), "limit of 1000 properties"),
    ] {
        assert_refused(Property::parse_file, marked, words);
    }
}

#[test]
fn a_definition_holds_above_its_place_and_without_quotes() {
    for (file, meant) in [
        (r#"F "bad"; label "bad" = "worse" | a; label "worse" = b;"#, "F (b | a)"),
        (r#"label "worse" = b; F bad; label "bad" = worse | a;"#, "F (b | a)"),
        (r#"formula bad = a | b; F "bad";"#, "F (a | b)"),
        (r#"F a; label "a" = "a" | b; label "F" = c;"#, "F (a | b)"),
        ("F<=m a; const int m = k; const k = 3;", "F<=3 a"),
        ("const k = 2; const k = 3; F<=k a; const k = 4;", "F<=3 a"),
    ] {
        let read = &Property::parse_file(file).unwrap()[0];
        assert!(read.has_formula_of(&property(meant)), "{file}: {}", read.standalone_text());
        assert!(read.has_formula_of(&property(read.standalone_text())), "{file}");
    }
}

#[test]
fn a_bound_may_stand_in_parentheses() {
    assert!(property("F<=(3) a").has_formula_of(&property("F<=3 a")));
    assert!(property("F[(1),(3)) a").has_formula_of(&property("F[1,2] a")));
}

#[test]
fn a_wrong_bracket_spoils_only_its_own_property() {
    for wrong in [
        "filter(state, P=? [ F a ], x=1",
        "filter(forall, a",
        "G (a",
        "P<=0 [ F a",
        "P<=0 [ F",
        "P<=0 [ F a &",
        "P<=0 [ F a ] ]",
        "P<=0 [ F\nP>0.5 [ X a ] ]",
        "P<=0 [ F<=5\nP>0.5 [ X a ]\n]",
    ] {
        let file = format!("{wrong}\nP<=0 [ F b\n]\n{wrong}\n\"last\": P<=0 [ F c ]");
        let entries = Property::parse_each(&file, &[]).unwrap();
        assert_eq!(
            Vec::from_iter(entries.iter().map(|it| it.1.is_ok())),
            [false, true, false, true],
            "{wrong}"
        );
    }
}

#[test]
fn a_wrong_or_unused_definition_hides_nothing() {
    for (file, expected) in [
        ("label \"x\" = (a\nP<=0 [ F b ]", "P<=0 [ F b ]"),
        ("const int k = (3\nG !b", "G !b"),
        ("label \"x\" = a ? b &\n\"c\" : d;\nF b", "F b"),
        ("label \"x\" = a\nlabel \"y\" = c label \"x\" = b\nF \"x\"", "F b"),
    ] {
        let properties = Property::parse_file(file).unwrap();
        assert!(matches!(&properties[..], [only] if only.has_formula_of(&property(expected))), "{file}");
    }
}

#[test]
fn a_wrong_property_does_not_hide_the_definitions_below_it() {
    for wrong in ["P<=0 [ F a", "P<=0 [ F a &", "a &", "G ("] {
        let file = format!(
            "const int k = 1\n{wrong}\nconst int k = 9\n{wrong}\nlabel \"bad\" = c\nP<=0 [ F<=k \"bad\" ]"
        );
        let entries = Property::parse_each(&file, &[]).unwrap();
        let [_, _, (_, Ok(gate))] = &entries[..] else { panic!("{wrong}") };
        assert!(gate.has_formula_of(&property("P<=0 [ F<=9 c ]")), "{wrong}");
    }
}

#[test]
fn a_property_from_a_file_is_described_with_its_constants_filled_in() {
    let properties = Property::parse_file("const int k = 3;\nG<=k !crash;\nF<=k crash;").unwrap();
    let [never, comes] = &properties[..] else { panic!("{properties:?}") };
    assert_eq!(comes.in_words(), "\"crash\" comes within 3 steps");
    assert!(comes.has_formula_of(&property("F<=3 crash")) && !comes.has_formula_of(never));
    assert!(never.is_invariant() && !comes.is_invariant());
}
