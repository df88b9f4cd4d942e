//! The report in headless Chromium.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::deadline::Finish;
use crate::support::{Ended, Sandbox, project_path};
use crate::{HOSTILE_INPUTS, HOSTILE_OUTPUTS, broker, hostile, run_on};

const LIGHT: &str = "--blink-settings=preferredColorScheme=1";
const DARK: &str = "--blink-settings=preferredColorScheme=0";

/// Measures the page as it was laid out, and replaces it with the findings.
const MEASURING_SCRIPT: &str = r#"<script>addEventListener("load", () => {
  const all = selector => [...document.querySelectorAll(selector)];
  const luminance = colour => colour.match(/[\d.]+/g).slice(0, 3).map(part => (part / 255) ** 2.2)
    .reduce((sum, part, index) => sum + part * [0.2126, 0.7152, 0.0722][index], 0.05);
  const background = luminance(getComputedStyle(document.body).backgroundColor);
  const contrast = colour => Math.max(background / luminance(colour), luminance(colour) / background);
  const boxes = all(".graph rect").map(box => box.getBoundingClientRect()).filter(box => box.height > 5);
  const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const spills = text => text.getBBox().width > text.parentNode.querySelector("rect").getBBox().width + 1;
  const findings = {
    text: document.body.innerText,
    isDark: background < 0.5,
    contrast: Math.min(
      ...all("body :not(svg, svg *, script)").map(it => contrast(getComputedStyle(it).color)),
      ...all(".plot text, .graph g:not(.success) text").map(it => contrast(getComputedStyle(it).fill)),
      ...all(".plot polyline:not([stroke='#000002'])").map(it => contrast(getComputedStyle(it).stroke))),
    smallestText: Math.min(...all("svg text").map(it => parseFloat(getComputedStyle(it).fontSize) * it.getScreenCTM().a)),
    overlaps: boxes.flatMap((a, index) => boxes.slice(0, index).filter(b => overlap(a, b))).length,
    spills: all(".graph text").filter(spills).length,
    isTooWide: document.documentElement.scrollWidth > innerWidth,
    foreign: all("script, img, iframe, [src], [onerror], [href]:not([href^='#'], [href='data:,'])").length - 1,
    requests: performance.getEntriesByType("resource").length,
    counts: Object.fromEntries([".plot", ".map polygon", ".state", ".state.success", ".graph .arrow.used",
      ".overview circle", ".states tr", ".trace"].map(selector => [selector, all(selector).length])),
  };
  document.documentElement.textContent = "FINDINGS" + [...new TextEncoder().encode(JSON.stringify(findings))] + "END";
})</script>"#;

fn chromium(sandbox: &Sandbox, file: &str, flags: &[&str]) -> String {
    let output = Command::new("chromium")
        .args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--window-size=1100,900",
        ])
        .args([
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ])
        .arg(format!("--user-data-dir={}", sandbox.path("profile").display()))
        .args(flags)
        .arg(format!("file://{}", sandbox.path(file).display()))
        .current_dir(sandbox.path(""))
        .finish();
    Ended::from(output).exits(0).stdout
}

/// Asserts that the report is legible and self-contained, and gives the measurements. They are taken on a
/// copy without the Content-Security-Policy, which would block the script.
#[track_caller]
fn measure_report(sandbox: &Sandbox, scheme: &str) -> Value {
    let html = sandbox.read("out/report.html");
    assert!(html.contains("http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'"));
    sandbox.write("copy.html", html.replace("http-equiv", "name") + MEASURING_SCRIPT);
    let page = chromium(sandbox, "copy.html", &[scheme, "--dump-dom"]);
    let bytes = page.split_once("FINDINGS").unwrap().1.split_once("END").unwrap().0.split(',');
    let found: Value =
        serde_json::from_slice(&bytes.map(|byte| byte.parse().unwrap()).collect::<Vec<u8>>()).unwrap();
    for fault in ["overlaps", "spills", "foreign", "requests"] {
        assert_eq!(found[fault], 0, "{fault} in {found}");
    }
    assert_eq!((&found["isTooWide"], &found["isDark"]), (&json!(false), &json!(scheme == DARK)));
    assert!(
        found["contrast"].as_f64() >= Some(4.3) && found["smallestText"].as_f64() >= Some(8.0),
        "{found}"
    );
    found
}

#[track_caller]
fn assert_says(page: &str, texts: &[&str]) {
    let page = page.split_whitespace().collect::<Vec<_>>().join(" ");
    texts.iter().for_each(|text| assert!(page.contains(text), "no {text:?} in:\n{page}"));
}

#[test]
fn the_robots_report_is_whole_in_light_in_dark_and_on_paper() {
    let (sandbox, spec) = (Sandbox::new(), project_path("specs/robot.toml"));
    sandbox
        .probbbc(&["run", spec.to_str().unwrap(), "--seed", "1", "--max-steps", "30000", "--out", "out"])
        .exits(0);
    let estimate = format!("{:.3}", sandbox.result()["estimate"].as_f64().unwrap());
    let texts =
        ["\"goal\" came within", &estimate, "Random testing", "go on", "No trace was discarded", "seed = 1"];
    for scheme in [LIGHT, DARK] {
        let found = measure_report(&sandbox, scheme);
        assert_says(found["text"].as_str().unwrap(), &texts);
        for (selector, least) in [
            (".plot", 2),
            (".map polygon", 6),
            (".state.success", 1),
            (".graph .arrow.used", 6),
            (".trace", 3),
        ] {
            assert!(found["counts"][selector].as_u64() >= Some(least), "{selector} in {found}");
        }
    }
    chromium(&sandbox, "out/report.html", &[DARK, "--print-to-pdf=report.pdf", "--no-pdf-header-footer"]);
    let paper = Command::new("pdftotext").arg("-layout").arg(sandbox.path("report.pdf")).arg("-").finish();
    let paper = Ended::from(paper).exits(0).stdout;
    assert_says(&paper, &texts);
    assert!(paper.matches('\u{c}').count() <= 5, "too many pages");
}

#[test]
fn a_model_of_200_states_is_legible() {
    let mut model = String::from("digraph { __start0 -> state_0; state_199 [label=crash]\n");
    for (state, (input, factor)) in
        (0..200).flat_map(|state| [("left", 3), ("right", 7)].map(|it| (state, it)))
    {
        for (offset, chance) in [(1, 0.6), (2, 0.4)] {
            let next = (state * factor + offset * factor / 2) % 200;
            model += &format!("state_{state} -> state_{next} [label=\"{input}:{chance}\"]\n");
        }
    }
    let (sandbox, ended) = run_on(&(model + "}"), &["--property", "F<=12 crash", "--max-steps", "60000"]);
    ended.exits(0);
    let (states, found) =
        (sandbox.result()["model_states"].as_u64().unwrap(), measure_report(&sandbox, LIGHT));
    let count = |selector: &str| found["counts"][selector].as_u64().unwrap();
    assert!(
        states >= 190 && count(".state") > 15 && count(".state.success") >= 1,
        "{states} states: {found}"
    );
    assert_eq!([count(".overview circle"), count(".states tr")], [states, states + 1]);
}

#[test]
fn a_failed_threshold_says_so_in_plain_words() {
    let (sandbox, ended) = run_on(&broker(0.5), &["--property", "P<=0.1 [ F<=3 crash ]"]);
    ended.exits(1);
    let texts = ["FAIL: \"crash\" came within 3 steps in ", "the limit is 0.1"];
    assert_says(measure_report(&sandbox, DARK)["text"].as_str().unwrap(), &texts);
}

#[test]
fn hostile_names_stay_text() {
    let property = format!("F<=9 (crash & !\"{}\")", HOSTILE_OUTPUTS[0]);
    let (sandbox, ended) = run_on(&hostile(), &["--property", &property]);
    ended.exits(0);
    let found = measure_report(&sandbox, LIGHT);
    let text = found["text"].as_str().unwrap();
    assert_says(text, &HOSTILE_INPUTS);
    assert_says(text, &[&property, "\\u{1b}[2J\\u{202e}", "(nothing)", "&#60; \\ _x__y_"]);
    assert!(!sandbox.read("out/report.html").contains(['\u{1b}', '\u{202e}']));
}
