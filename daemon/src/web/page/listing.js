// What the list of runs shows, and how far it is scrolled. The browser's tab keeps both, so that Back and a
// reload return to the same place.

/** @import {Target} from "./api.js" */
import { groupsOf } from "./api.js";
import { find, option, update } from "./dom.js";

/** The list shows this many of the runs that have ended, and as many more with each "Show older runs". */
const ENDED_RUNS = 30;
const STORAGE_KEY = "listing";

const form = find("#filter", HTMLFormElement);
const rows = find("#rows", HTMLElement);
const fields = {
  outcome: find("[name=outcome]", HTMLSelectElement, form),
  target: find("[name=target]", HTMLSelectElement, form),
  text: find("[name=text]", HTMLInputElement, form),
};

export const listing = {
  filter: { outcome: "", target: "", text: "" },
  endedRuns: ENDED_RUNS,
  /** In pixels: the window while no run is chosen, and the list within it. */
  scroll: { window: 0, rows: 0 },
};

/** @type {boolean | null} Whether a run was chosen when the page was last drawn. Null before the first time. */
let hadRun = null;

export function isFiltered() {
  return Object.values(listing.filter).some(Boolean);
}

export function listOlderRuns() {
  listing.endedRuns += ENDED_RUNS;
}

/** @param {Target[]} targets */
export function drawFilter(targets) {
  // A target that has left the config stays on offer for as long as it filters.
  const names = new Set([...targets.map(({ name }) => name), ...groupsOf(targets), listing.filter.target]);
  names.delete("");
  update(fields.target, option("", "Any target"), ...[...names].map((name) => option(name, name)));
  if (fields.target.value !== listing.filter.target) fields.target.value = listing.filter.target;
}

function notePlace() {
  if (hadRun === false) listing.scroll.window = scrollY;
  if (hadRun !== null && rows.offsetParent) listing.scroll.rows = rows.scrollTop;
}

/**
 * Draws the page, and returns to the list's place if that has just come back into view.
 * @param {boolean} hasRun
 * @param {() => void} draw
 */
export function keepPlace(hasRun, draw) {
  notePlace();
  draw();
  if (hadRun !== hasRun) rows.scrollTop = listing.scroll.rows;
  if (hadRun !== hasRun && !hasRun) scrollTo(0, listing.scroll.window);
  hadRun = hasRun;
}

/** @param {() => void} onChange Called when the filter has changed. */
export function prepareListing(onChange) {
  history.scrollRestoration = "manual";
  try {
    Object.assign(listing, JSON.parse(sessionStorage.getItem(STORAGE_KEY) ?? "{}"));
  } catch {
    // A browser that forbids storage only loses the place.
  }
  addEventListener("pagehide", () => {
    notePlace();
    sessionStorage.setItem(STORAGE_KEY, JSON.stringify(listing));
  });
  [fields.outcome.value, fields.text.value] = [listing.filter.outcome, listing.filter.text];
  form.onsubmit = (event) => event.preventDefault();
  form.oninput = () => {
    listing.filter = { outcome: fields.outcome.value, target: fields.target.value, text: fields.text.value };
    listing.endedRuns = ENDED_RUNS;
    onChange();
  };
}
