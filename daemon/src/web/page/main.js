// Asks the daemon for its state once a second, draws it, and acts on the buttons.
// The address ends in `#ID` or `#ID/TAB` while a run is chosen.

/** @import {Overview, Run} from "./api.js" */
import { CallError, NOT_FOUND, UNAUTHORIZED } from "./api.js";
import { controlRun, controlTarget, getOverview, getRun, messageOf, startRun } from "./api.js";
import { askToCancel, askToHold, askToReplay, askToSubmit, prepareSignIn } from "./dialogs.js";
import { button, callout, find, html, update } from "./dom.js";
import { runAddress, runList, targetCards } from "./overview.js";
import { runView } from "./run.js";

const REFRESH_MILLISECONDS = 1_000;
/** The list shows this many of the runs that have ended, and as many more with each "Show older runs". */
const ENDED_RUNS = 30;

const state = {
  /** @type {Overview | null} */
  overview: null,
  /** @type {Run | null} */
  run: null,
  /** Why the chosen run cannot be shown. */
  runError: "",
  /** Why the last button did not work. */
  actionError: "",
  /** When the overview came. */
  updated: new Date(),
  /** @type {string | null} Why the daemon gives no overview, while it does not. */
  outage: null,
  needsToken: false,
  endedRuns: ENDED_RUNS,
  /** The number of the latest refresh. The answer to an earlier one is dropped. */
  refreshes: 0,
  timer: 0,
};

function chosen() {
  const [id = "", tab = ""] = location.hash.slice(1).split("/");
  try {
    return { id: decodeURIComponent(id), tab };
  } catch {
    return { id, tab };
  }
}

function alerts() {
  const { outage, overview, actionError } = state;
  const stale = overview ? ` What you see is from ${state.updated.toLocaleTimeString()}.` : "";
  return [
    outage && callout("bad", "Not connected:", `${outage}.${stale} The page keeps trying.`),
    overview?.diskTrouble && callout("bad", "No run can start:", overview.diskTrouble),
    actionError && callout("bad", "That did not work:", `${actionError} `, button("Dismiss", "dismiss")),
  ];
}

function draw() {
  const { overview, run, runError, outage, needsToken } = state;
  const { id, tab } = chosen();
  const isShown = overview !== null && !needsToken;
  document.title = [outage && "Not connected", id, "probbbc"].filter(Boolean).join(" · ");
  document.body.classList.toggle("offline", outage !== null);
  document.body.classList.toggle("has-run", id !== "");
  find("#connection", HTMLElement).textContent = location.host;
  find("#sign-in", HTMLElement).hidden = !needsToken;
  find("main", HTMLElement).hidden = find("#new-run", HTMLElement).hidden = !isShown;
  update(find("#alerts", HTMLElement), ...alerts());
  if (!isShown) return;

  update(find("#targets", HTMLElement), ...targetCards(overview));
  update(find("#runs", HTMLElement), ...runList(overview, id));
  const pane = find("#run", HTMLElement);
  const placeholder = id
    ? runError || "Loading…"
    : overview.runs.length > 0 && "Choose a run to see it here.";
  update(
    pane,
    html("a", { href: "#", class: "back" }, "← All targets and runs"),
    run?.row.id === id ? runView(run, tab, pane.clientWidth) : html("p", { class: "muted" }, placeholder),
  );
  for (const element of document.querySelectorAll("main button, #new-run")) {
    element.toggleAttribute("disabled", outage !== null);
  }
}

/**
 * The daemon reads the whole journal for the curve of a run that has ended, so that run is fetched only once.
 * @param {string} id
 */
function isUpToDate(id) {
  const { run, overview } = state;
  if (run?.row.id !== id || !run.row.ended) return false;
  const listed = overview?.runs.find((row) => row.id === id);
  return listed ? listed.ended === run.row.ended : (overview?.olderRuns ?? 0) > 0;
}

/** @param {() => boolean} isLatest */
async function fetchState(isLatest) {
  const overview = await getOverview(state.endedRuns);
  if (!isLatest()) return;
  Object.assign(state, { overview, updated: new Date(), outage: null, needsToken: false });
  draw();
  const { id } = chosen();
  if (!id || isUpToDate(id)) return;
  try {
    const run = await getRun(id);
    if (isLatest()) state.run = run;
  } catch (error) {
    if (!(error instanceof CallError && error.status === NOT_FOUND)) throw error;
    if (isLatest()) Object.assign(state, { run: null, runError: error.message });
  }
}

async function refresh() {
  clearTimeout(state.timer);
  const number = ++state.refreshes;
  const isLatest = () => number === state.refreshes;
  try {
    await fetchState(isLatest);
  } catch (error) {
    if (!isLatest()) return;
    state.needsToken = error instanceof CallError && error.status === UNAUTHORIZED;
    state.outage = state.needsToken ? null : messageOf(error);
  }
  if (!isLatest()) return;
  // A tab in the background asks nothing, and catches up when it is shown again.
  if (!document.hidden && !state.needsToken) state.timer = setTimeout(refresh, REFRESH_MILLISECONDS);
  draw();
}

/** @param {string} [newRunId] */
function showOutcome(newRunId) {
  if (newRunId) location.hash = runAddress(newRunId);
  else refresh();
}

/** @type {Record<string, (subject: string) => Promise<unknown> | unknown>} What each `data-action` does. */
const ACTIONS = {
  submit: () => askToSubmit(state.overview?.targets ?? [], showOutcome),
  replay: (id) => askToReplay(id, state.overview?.targets ?? [], showOutcome),
  cancel: (id) => askToCancel(id, showOutcome),
  hold: (name) => askToHold(name, showOutcome),
  close: () => find("dialog[open]", HTMLDialogElement).close(),
  pause: (id) => controlRun(id, "pause").then(refresh),
  resume: (id) => controlRun(id, "resume").then(refresh),
  release: (name) => controlTarget(name, "release").then(refresh),
  probe: (name) => startRun({ target: name, is_probe: true }).then(showOutcome),
  dismiss: draw,
  older: () => {
    state.endedRuns += ENDED_RUNS;
    refresh();
  },
};

document.addEventListener("click", async (event) => {
  const element = event.target instanceof Element ? event.target.closest("[data-action]") : null;
  // The second click of a double click would start a second probe, or undo a pause.
  if (!(element instanceof HTMLElement) || event.detail > 1) return;
  state.actionError = "";
  try {
    await ACTIONS[element.dataset.action ?? ""]?.(element.dataset.subject ?? "");
  } catch (error) {
    state.actionError = messageOf(error);
    draw();
  }
});
addEventListener("hashchange", () => {
  state.runError = "";
  draw();
  // The run's heading may be out of sight, after a click far down the list.
  const pane = find("#run", HTMLElement);
  if (pane.getBoundingClientRect().top < 0) pane.scrollIntoView();
  refresh();
});
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
prepareSignIn(showOutcome);
refresh();
