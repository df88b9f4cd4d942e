"""Uses the daemon's page in Chromium as a person would: browser.py SCENARIO PROGRAM, in a test's folder."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

SCENARIO, PROGRAM = sys.argv[1:]
PATIENCE_MS = 60_000
MODEL = "kind = 'model'\npath = 'trap.dot'\n"
SPEC = "property = 'Pmax=? [ F<=3 \"crash\" ]'\n[search]\nseed = 1\nstop_early = false\n"
WIDE, NARROW = {"width": 1280, "height": 800}, {"width": 360, "height": 700}

# The least contrast of any text with its background, and whether the page is dark or too wide.
MEASURE = r"""() => {
  const parts = colour => colour.match(/[\d.]+/g).map(Number);
  const luminance = colour => parts(colour).slice(0, 3)
    .reduce((sum, part, index) => sum + (part / 255) ** 2.2 * [0.2126, 0.7152, 0.0722][index], 0.05);
  const background = element => {
    const colour = getComputedStyle(element).backgroundColor;
    return parts(colour)[3] === 0 ? background(element.parentElement) : luminance(colour);
  };
  const hasText = element => [...element.childNodes].some(node => node.nodeValue?.trim());
  const ratios = [...document.body.querySelectorAll("*")].filter(it => hasText(it) && it.checkVisibility())
    .map(it => luminance(getComputedStyle(it)[it instanceof SVGElement ? "fill" : "color"]) / background(it));
  return {
    contrast: Math.min(...ratios.map(ratio => Math.max(ratio, 1 / ratio))),
    isDark: background(document.body) < 0.5,
    isTooWide: document.documentElement.scrollWidth > document.documentElement.clientWidth,
  };
}"""


class Daemon:
    """Serves lab.toml, and comes back on the same port after a kill."""

    address = "127.0.0.1:0"
    process = None

    def start(self):
        command = [PROGRAM, "serve", "--config", "lab.toml", "--data", "data", "--listen", self.address]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.address = self.process.stdout.readline().split()[-1]

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def ask(self, *arguments):
        command = [PROGRAM, *arguments, "--server", self.address, "--json"]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=False).stdout)


def assert_legible(page):
    for scheme, size in [("dark", NARROW), ("light", NARROW), ("dark", WIDE), ("light", WIDE)]:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size(size)
        found = page.evaluate(MEASURE)
        assert found["contrast"] >= 4.5, (scheme, found)
        assert (found["isDark"], found["isTooWide"]) == (scheme == "dark", False), (scheme, size, found)


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def start_run(page, action):
    """Does the `action`, and gives the id of the run that the page then shows."""
    before = page.url
    action()
    page.wait_for_url(lambda url: url != before)
    run = page.url.split("#")[1]
    expect(page.locator("#run h1")).to_contain_text(run)
    return run


def submit(page, target, spec):
    press(page, "New run")
    page.locator("#submit select").select_option(target)
    page.locator("#submit textarea").fill(spec)
    return start_run(page, lambda: press(page, "Submit"))


def open_tab(page, name):
    page.locator("nav").get_by_role("link", name=name).click()


def workflow(page, daemon):
    config = f"[targets.slow]\n{MODEL}step_latency = '1ms'\n[targets.fast]\n{MODEL}groups = ['rack']\n"
    Path("lab.toml").write_text(config)
    daemon.start()
    page.goto(f"http://{daemon.address}/")
    run, state = page.locator("#run"), page.locator("#run .badge")
    slow, fast = (page.locator("#targets li", has_text=name) for name in ["slow", "fast"])

    # A mistake is shown in the form. A file is read as its editor saved it.
    press(page, "New run")
    page.locator("#submit select").select_option("slow")
    page.locator("#submit textarea").fill(SPEC + "max_step = 5")
    press(page, "Submit")
    expect(page.locator("#submit .error")).to_contain_text("spec:5:1: unknown key `max_step`")
    assert_legible(page)
    Path("spec.toml").write_text(SPEC, encoding="utf-16", newline="\r\n")
    page.locator("[name=spec-file]").set_input_files("spec.toml")
    expect(page.locator("#submit textarea")).to_have_value(SPEC)
    first = start_run(page, lambda: press(page, "Submit"))

    # The curve grows, and a refresh does not take the focus away.
    run.get_by_role("button", name="Pause").focus()
    line = page.locator(".curve polyline.provisional").first
    expect(line).not_to_have_attribute("points", line.get_attribute("points"))
    expect(run).to_contain_text("would have seen")
    expect(run.get_by_role("button", name="Pause")).to_be_focused()
    assert_legible(page)
    press(run, "Pause")
    expect(state).to_have_text("paused")
    expect(run.locator(".tiles")).to_contain_text(f"Device steps{daemon.ask('status', first)['steps']:,}of")
    press(run, "Resume")
    expect(state).to_have_text("running")

    second = submit(page, "slow", SPEC)
    expect(slow).to_contain_text(f"In use by {first}1 waiting: {second}")

    daemon.kill()
    expect(page.locator("#alerts")).to_contain_text("Not connected")
    expect(run.get_by_role("button", name="Cancel")).to_be_disabled()
    daemon.start()
    expect(page.locator("#alerts")).to_be_empty()

    for each in [second, first]:
        page.locator("#runs a", has=page.get_by_text(each, exact=True)).click()
        expect(run.locator("h1")).to_contain_text(each)
        press(run, "Cancel")
        press(page, "Cancel the run")
        expect(state).to_have_text("cancelled")

    gate = submit(page, "rack", SPEC.replace("Pmax=?", "P<=0.1") + "max_steps = 3000")
    expect(state).to_have_text("fail")
    expect(run.locator(".tiles")).to_contain_text(f"{daemon.ask('status', gate)['estimate']:.3f}")
    expect(fast.locator(".badge")).to_have_text("good")
    assert_legible(page)
    open_tab(page, "Report")
    expect(page.frame_locator("iframe").locator(".callout.bad")).to_contain_text("FAIL")
    open_tab(page, "Files")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download journal").click()
    assert download.value.path().read_bytes() == Path(f"data/runs/{gate}/journal").read_bytes()

    # A replay waits for a held target, and starts at its release.
    press(fast, "Hold")
    page.get_by_label("Why").fill("flashing")
    press(page, "Hold it")
    expect(fast).to_contain_text("Out of service: flashing")
    press(run, "Replay")
    replay = start_run(page, lambda: press(page, "Start replay"))
    expect(run).to_contain_text("It waits")
    press(fast, "Release")
    expect(run).to_contain_text("the replayed strategy")
    assert daemon.ask("status", replay)["result"]["method"] == "replay"

    page.goto(f"http://{daemon.address}/#absent")
    expect(run).to_contain_text('there is no run "absent"')


def hostile_text(page, daemon):
    markup = "</pre></svg><img/src=x/onerror=alert(1)><script>alert(2)</script>"
    Path("device.py").write_text(
        f"import sys\nfor line in sys.stdin:\n    print({markup!r}, file=sys.stderr, flush=True)\n"
        f"    print('idle' if 'reset' in line else {markup!r} + '\\u202e crash', flush=True)"
    )
    target = f"kind = 'process'\ncommand = ['python3', '-S', 'device.py']\ninputs = [{markup!r}]\n"
    target += "step_timeout = '60s'\n"
    Path("lab.toml").write_text(
        f"[targets.loud]\n{target}[targets.strict]\n{target}propositions = ['idle', 'crash']"
    )
    daemon.start()
    page.goto(f"http://{daemon.address}/")

    def assert_only_text(scope, shown):
        expect(shown).to_contain_text("<img/src=x/onerror=alert(1)>")
        assert scope.locator("body script, [onerror], img[src=x]").count() == 0
        assert "\u202e" not in shown.inner_text()

    start_run(page, lambda: press(page.locator("#targets li", has_text="loud"), "Probe"))
    assert_only_text(page, page.locator("#run pre"))
    submit(page, "strict", SPEC + "max_steps = 50")
    assert_only_text(page, page.locator("#targets .trouble"))
    assert_only_text(page, page.locator("#run"))
    daemon.ask("hold", "strict", "--why", markup)
    assert_only_text(page, page.locator("#targets p", has_text="Out of service"))

    spec = SPEC.replace('"crash"', f'("crash" | "{markup}")') + "max_steps = 200"
    run = submit(page, "loud", spec)
    assert_only_text(page, page.locator("#run pre"))
    assert_legible(page)
    open_tab(page, "Report")
    report = page.frame_locator("iframe")
    assert_only_text(report, report.locator("#recipe"))

    # Even a report that someone has tampered with runs no script.
    folder = Path("data/runs", run)
    (folder / "report-tampered.html").write_text("<p>before</p><script>document.write('after')</script>")
    page.goto(f"http://{daemon.address}/runs/{run}/report-tampered.html")
    expect(page.locator("body")).to_have_text("before", use_inner_text=True)
    page.goto(f"http://{daemon.address}/runs/{run}/model.dot")
    assert page.evaluate("document.contentType") == "text/plain"


def sign_in(page, daemon):
    daemon.start()
    assert page.goto(f"https://{daemon.address}/").status == 401
    token = page.get_by_label("token")
    for wrong in ["wrong", "wröng"]:
        token.fill(wrong)
        press(page, "Sign in")
        expect(page.locator("#sign-in .error")).to_have_text("that is not the daemon's token")
    expect(page.locator("main")).to_be_hidden()
    assert_legible(page)
    token.fill(Path("token").read_text() + " ")
    press(page, "Sign in")

    properties = "[properties]\nsoon = 'F<=2 crash'\nlater = 'F<=3 crash'\n[search]\nmax_steps = 2000"
    submit(page, "board", properties)
    expect(page.locator("#run .badge")).to_have_text("finished")
    expect(page.locator(".curve h3")).to_have_text(["soon", "later"])
    open_tab(page, "Report")
    report = page.frame_locator("iframe")
    report.locator(".properties a").click()
    expect(report.locator(".properties b")).to_have_text("later")

    [cookie] = page.context.cookies()
    assert cookie["secure"] and page.evaluate("document.cookie") == ""
    daemon.kill()
    daemon.start()
    assert page.reload().status == 200
    daemon.kill()
    Path("token").write_text("another-token-made-up-for-this-test")
    daemon.start()
    expect(token).to_be_visible()
    expect(page.locator("main")).to_be_hidden()


def main():
    daemon, problems, requests = Daemon(), [], []
    with sync_playwright() as playwright:
        flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(viewport=WIDE, ignore_https_errors=True)
        page.set_default_timeout(PATIENCE_MS)
        expect.set_options(timeout=PATIENCE_MS)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("dialog", lambda dialog: problems.append(dialog.message) or dialog.dismiss())
        page.on(
            "console", lambda it: re.search("Content.Security|Trusted", it.text) and problems.append(it.text)
        )
        page.on("request", lambda request: requests.append(request.url))
        try:
            {it.__name__: it for it in [workflow, hostile_text, sign_in]}[SCENARIO](page, daemon)
        finally:
            daemon.kill()
    assert not problems, problems
    assert {url.split("/")[2] for url in requests} == {daemon.address}


main()
