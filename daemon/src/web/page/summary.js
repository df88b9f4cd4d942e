// Lays out a run's closing summary, whose lines were broken for a terminal, for a window of any width.

import { html } from "./dom.js";

/** As in `present/summary.rs`, a line begins with a label in this many columns. A table's rows are indented. */
const LABEL_WIDTH = 12;
const TEXT_WIDTH = 68;
const TABLE_INDENT = "  ";
/** What these labels introduce is typed or written as it stands. */
const CODE_LABELS = ["Property", "Repeat"];

/** @typedef {{label: string, startsPart: boolean, blocks: {isTable: boolean, lines: string[]}[]}} Entry */

/** @param {string} text */
function entries(text) {
  /** @type {Entry[]} */
  const all = [];
  let startsPart = false;
  for (const line of text.split("\n")) {
    const [label, rest] = [line.slice(0, LABEL_WIDTH).trim(), line.slice(LABEL_WIDTH)];
    if (label || (rest && all.length === 0)) all.push({ label, startsPart, blocks: [] });
    startsPart = line === "";
    const [blocks, isTable] = [all.at(-1)?.blocks, rest.startsWith(TABLE_INDENT)];
    if (!rest || !blocks) continue;
    if (blocks.at(-1)?.isTable !== isTable) blocks.push({ isTable, lines: [] });
    blocks.at(-1)?.lines.push(isTable ? rest.slice(TABLE_INDENT.length) : rest);
  }
  return all;
}

/**
 * Whether `line` ends only because the first word of the `next` did not fit.
 * @param {string} line
 * @param {string} next
 */
function wasBroken(line, next) {
  return new TextEncoder().encode(line + next.split(" ")[0]).length >= TEXT_WIDTH;
}

/** @param {Entry} entry */
function entryView({ label, startsPart, blocks }) {
  const contents = blocks.map(({ isTable, lines }) => {
    if (isTable) return html("pre", { tabindex: 0 }, ...lines.map((line) => html("span", {}, `${line}\n`)));
    const text = lines.reduce(
      (all, line, index) => all + (wasBroken(lines[index - 1] ?? "", line) ? " " : "\n") + line,
    );
    return html("p", {}, CODE_LABELS.includes(label) ? html("code", {}, text) : text);
  });
  return html("div", { class: startsPart && "part" }, html("dt", {}, label), html("dd", {}, ...contents));
}

/** @param {string} text */
export function summaryView(text) {
  return html("dl", { class: "summary", "aria-label": "Summary" }, ...entries(text).map(entryView));
}
