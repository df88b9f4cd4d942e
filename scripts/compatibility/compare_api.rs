//! Usage: compare-api check|freeze RUSTDOC_FOLDER RELEASE_FOLDER
//!
//! `freeze` lists each library's public items in `RELEASE_FOLDER/CRATE.txt`, one a line. `check` fails if a
//! listed item is gone or has changed. The listings come from the crate `public-api`. Its own comparison is
//! not used, because it takes a type that was renamed, and kept as an alias, for a removed one.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use regex_lite::{Captures, Regex};
use serde_json::Value;

const CRATES: [&str; 4] = ["probbbc_engine", "probbbc_adapters", "probbbc", GENERATED];
/// Its structs gain fields, and so lose traits such as `Copy`, whenever the .proto grows.
const GENERATED: &str = "probbbc_proto";
const REQUIRED: &str = "required: ";

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["check", rustdoc, release] => check(Path::new(rustdoc), Path::new(release)),
        ["freeze", rustdoc, release] => freeze(Path::new(rustdoc), Path::new(release)),
        _ => Err("usage: compare-api check|freeze RUSTDOC_FOLDER RELEASE_FOLDER".into()),
    };
    outcome.inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn freeze(rustdoc: &Path, release: &Path) -> Result<(), Box<dyn Error>> {
    for name in CRATES {
        fs::write(release.join(format!("{name}.txt")), listing(rustdoc, name)?)?;
    }
    Ok(())
}

fn check(rustdoc: &Path, release: &Path) -> Result<(), Box<dyn Error>> {
    let (mut released, mut current) = (String::new(), String::new());
    for name in CRATES {
        let path = release.join(format!("{name}.txt"));
        released += &fs::read_to_string(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        current += &listing(rustdoc, name)?;
    }
    let breaks = breaks(&released, &current);
    if !breaks.is_empty() {
        let remedy = "Keep what was released. A renamed type needs `#[deprecated] pub type Old = New;`.";
        return Err(format!("{}\n{remedy}", breaks.join("\n")).into());
    }
    println!("All {} public items of the release are unchanged.", released.lines().count());
    Ok(())
}

/// The public items of the crate with this `name`, sorted.
fn listing(rustdoc: &Path, name: &str) -> Result<String, Box<dyn Error>> {
    let path = rustdoc.join(format!("{name}.json"));
    let api = public_api::Builder::from_rustdoc_json(&path)
        .omit_blanket_impls(true)
        .omit_auto_trait_impls(name == GENERATED)
        .omit_auto_derived_impls(name == GENERATED)
        .build()
        .map_err(|error| {
            format!("{name}.json: {error}; use the version of public-api that reads this toolchain's rustdoc")
        })?;
    let rustdoc = serde_json::from_slice(&fs::read(&path)?)?;
    // A crate shows the types of another with the private modules that they happen to be in.
    let private_modules = Regex::new(r"\b(probbbc_engine|probbbc_adapters)::([a-z_0-9]+::)+")?;
    let without_them =
        |path: &Captures| if &path[1] == name { path[0].into() } else { format!("{}::", &path[1]) };
    // No user can rely on a trait being absent, or on a trait that only the compiler uses.
    let no_promise = Regex::new(r"^impl\S* (!|core::marker::(Freeze|StructuralPartialEq|UnsafeUnpin) )")?;
    let lines: BTreeSet<String> = (api.items().map(ToString::to_string))
        .filter(|line| !no_promise.is_match(line))
        .map(|line| private_modules.replace_all(&line, without_them).into())
        .chain(renaming_exports(name, &rustdoc))
        .chain(unlisted_promises(name, &rustdoc).into_iter().filter(|_| name != GENERATED))
        .collect();
    Ok(lines.into_iter().map(|line| line + "\n").collect())
}

/// Each `pub use New as Old` in a crate's `rustdoc`, written as an alias. `public-api` does not link the two.
fn renaming_exports(crate_name: &str, rustdoc: &Value) -> Vec<String> {
    let items = &rustdoc["index"];
    let alias = |item: &Value| {
        let export = &item["inner"]["use"];
        let (old, new) = (export["name"].as_str()?, items[export["id"].to_string()]["name"].as_str()?);
        (old != new).then(|| format!("pub type {crate_name}::{old} = {crate_name}::{new}"))
    };
    items.as_object().into_iter().flat_map(|items| items.values()).filter_map(alias).collect()
}

/// What `public-api` leaves out: which structs users can build from their fields, and which items of a trait
/// they must implement.
fn unlisted_promises(crate_name: &str, rustdoc: &Value) -> Vec<String> {
    let items = &rustdoc["index"];
    let mut lines = Vec::new();
    for item in
        items.as_object().into_iter().flat_map(|items| items.values()).filter(|it| it["crate_id"] == 0)
    {
        let path = format!("{crate_name}::{}", item["name"].as_str().unwrap_or_default());
        let form = &item["inner"]["struct"]["kind"];
        let has_only_public_fields = form == "unit" || form["plain"]["has_stripped_fields"] == false;
        if has_only_public_fields && !item["attrs"].to_string().contains("non_exhaustive") {
            lines.push(format!("only public fields: {path}"));
        }
        for id in item["inner"]["trait"]["items"].as_array().into_iter().flatten() {
            let (name, inner) = (&items[id.to_string()]["name"], &items[id.to_string()]["inner"]);
            let lacks = |sort: &str, default: &str| inner[sort].is_object() && inner[sort][default].is_null();
            if inner["function"]["has_body"] == false
                || lacks("assoc_const", "value")
                || lacks("assoc_type", "type")
            {
                lines.push(format!("{REQUIRED}{path}::{}", name.as_str().unwrap_or_default()));
            }
        }
    }
    lines
}

/// What would stop code that was written for the `released` listing from compiling with the `current` one.
fn breaks(released: &str, current: &str) -> Vec<String> {
    let (released, current) = (with_new_names(released, current), with_new_names(current, current));
    let (released, current): (BTreeSet<_>, BTreeSet<_>) =
        (released.lines().collect(), current.lines().collect());
    let removed = (released.difference(&current))
        .filter(|item| !item.starts_with(REQUIRED))
        .map(|item| format!("removed or changed: {item}"));
    let grown = (current.difference(&released))
        .filter(|item| extends_exhaustive_type(item, &released))
        .map(|item| format!("added to a type that is not #[non_exhaustive]: {item}"));
    let required = (current.difference(&released))
        .filter(|item| extends_released_trait(item, &released))
        .map(|item| format!("a released trait needs a default for what is {item}"));
    removed.chain(grown).chain(required).collect()
}

/// The `listing`, with each alias in `current` replaced by the public type that it stands for.
fn with_new_names(listing: &str, current: &str) -> String {
    let alias = Regex::new(r"(?m)^pub type (probbbc\w*::\w+)(<.*>)? = (probbbc\w*::\w+)(<.*>)?$").unwrap();
    let new_names: BTreeMap<String, String> =
        alias.captures_iter(current).map(|names| (names[1].into(), names[3].into())).collect();
    let path = Regex::new(r"\bprobbbc\w*::\w+").unwrap();
    path.replace_all(listing, |old: &Captures| new_names.get(&old[0]).map_or(&old[0], |new| new).to_owned())
        .into()
}

/// Whether `item` is a variant or field that would break an exhaustive `match` or a struct literal.
fn extends_exhaustive_type(item: &str, released: &BTreeSet<&str>) -> bool {
    let member = Regex::new(r"^(#\[\w+\] )*pub ((probbbc\w*)::\w+)::\w").unwrap();
    let Some(names) = member.captures(item).filter(|names| &names[3] != GENERATED) else { return false };
    let declaration = Regex::new(&format!(r"^pub (enum|struct) {}\b", &names[2])).unwrap();
    // A type that listed no members had only private ones, and could not be matched or built by users.
    let sibling = format!("pub {}::", &names[2]);
    released.iter().any(|line| declaration.is_match(line))
        && released.iter().any(|line| line.starts_with(&sibling))
}

/// Whether `item` is one that every implementation of a released trait would lack.
fn extends_released_trait(item: &str, released: &BTreeSet<&str>) -> bool {
    let Some((name, _)) = item.strip_prefix(REQUIRED).and_then(|path| path.rsplit_once("::")) else {
        return false;
    };
    let declaration = Regex::new(&format!(r"^pub (unsafe )?trait {name}\b")).unwrap();
    released.iter().any(|line| declaration.is_match(line))
}

#[cfg(test)]
mod tests {
    const RELEASED: &str = "\
#[non_exhaustive] pub enum probbbc_engine::Verdict
pub probbbc_engine::Verdict::Pass
pub enum probbbc_engine::Then
pub probbbc_engine::Then::Done
impl core::clone::Clone for probbbc_engine::Then
pub fn probbbc_adapters::next(u32) -> probbbc_engine::Then
pub trait probbbc_adapters::Target: core::marker::Send
required: probbbc_adapters::Target::step
only public fields: probbbc::Trace
";
    const ALIAS: &str = "pub type probbbc_engine::Then = probbbc_engine::Next\n";

    #[track_caller]
    fn check(current: &str, expected_breaks: usize) {
        let breaks = super::breaks(RELEASED, current);
        assert_eq!(breaks.len(), expected_breaks, "{breaks:#?}");
    }

    #[test]
    fn additions_pass() {
        check(
            &format!("{RELEASED}pub struct probbbc_engine::Diff\npub probbbc_engine::Diff::count: u32\n"),
            0,
        );
        check(&format!("{RELEASED}pub probbbc_engine::Verdict::Fail\n"), 0);
        check(&format!("{RELEASED}pub fn probbbc_engine::Then::is_done(self) -> bool\n"), 0);
    }

    #[test]
    fn a_renamed_type_passes_only_with_its_alias_and_its_members() {
        let renamed = RELEASED.replace("Then", "Next");
        check(&format!("{renamed}{ALIAS}"), 0);
        check(&renamed, 4);
        check(&format!("{}{ALIAS}", renamed.replace("pub probbbc_engine::Next::Done\n", "")), 1);
    }

    #[test]
    fn an_export_under_the_old_name_counts_as_an_alias() {
        let rustdoc = serde_json::json!({ "index": {
            "1": { "name": "Next", "inner": { "enum": {} } },
            "2": { "name": null, "inner": { "use": { "name": "Next", "id": 1 } } },
            "3": { "name": null, "inner": { "use": { "name": "Then", "id": 1 } } },
        }});
        assert_eq!(super::renaming_exports("probbbc_engine", &rustdoc), [ALIAS.trim_end()]);
    }

    #[test]
    fn removals_and_changed_signatures_fail() {
        check(&RELEASED.replace("impl core::clone::Clone for probbbc_engine::Then\n", ""), 1);
        check(&RELEASED.replace("u32", "u64"), 1);
    }

    #[test]
    fn a_released_trait_may_lose_required_items_but_gain_none() {
        check(&format!("{RELEASED}required: probbbc_adapters::Target::pause\n"), 1);
        check(&format!("{RELEASED}required: probbbc_adapters::Link::read\n"), 0);
        check(&RELEASED.replace("required: probbbc_adapters::Target::step\n", ""), 0);
    }

    #[test]
    fn a_private_field_and_a_missing_default_show_in_the_listing() {
        let plain = |stripped| serde_json::json!({ "struct": { "kind": { "plain": { "has_stripped_fields": stripped } } } });
        let rustdoc = serde_json::json!({ "index": {
            "1": { "crate_id": 0, "name": "Trace", "inner": plain(false) },
            "2": { "crate_id": 0, "name": "Pool", "inner": plain(true) },
            "3": { "crate_id": 0, "name": "Fault", "inner": plain(false), "attrs": ["non_exhaustive"] },
            "4": { "crate_id": 0, "name": "Kind", "inner": { "trait": { "items": [5, 6, 7, 8] } } },
            "5": { "name": "step", "inner": { "function": { "has_body": false } } },
            "6": { "name": "close", "inner": { "function": { "has_body": true } } },
            "7": { "name": "NAME", "inner": { "assoc_const": { "value": null } } },
            "8": { "name": "ABOUT", "inner": { "assoc_const": { "value": "_" } } },
        }});
        assert_eq!(
            super::unlisted_promises("probbbc", &rustdoc),
            [
                "only public fields: probbbc::Trace",
                "required: probbbc::Kind::step",
                "required: probbbc::Kind::NAME"
            ]
        );
        check(&RELEASED.replace("only public fields: probbbc::Trace\n", ""), 1);
    }

    #[test]
    fn a_new_variant_of_an_exhaustive_enum_fails() {
        check(&format!("{RELEASED}pub probbbc_engine::Then::Repeat\n"), 1);
    }
}
