// Plots a run's estimate over its steps.

/** @import {Point, Run} from "./api.js" */
import { html, svg } from "./dom.js";

/** In pixels. */
const HEIGHT = 250;
const MARGIN = { left: 48, right: 22, top: 12, bottom: 40 };
const TICK_SPACING = 100;
/** The vertical axis ends at the highest value times this factor. */
const HEADROOM = 1.12;
const FEWEST_POINTS = 8;

/**
 * Round numbers from 0 to `end`, at most about `count` of them.
 * @param {number} end
 * @param {number} count
 */
function ticks(end, count) {
  const power = 10 ** Math.floor(Math.log10(end / count));
  const step = power * ([1, 2, 5].find((factor) => factor * power * count >= end) ?? 10);
  return Array.from({ length: Math.floor(end / step + 1e-9) + 1 }, (_, index) => index * step);
}

/**
 * Splits the points where the estimate turns from provisional to measured, or back.
 * @param {Point[]} points
 */
function stretches(points) {
  /** @type {Point[][]} */
  const all = [];
  for (const point of points.filter(({ estimate }) => estimate !== null)) {
    const last = all.at(-1);
    if (last?.[0]?.isMeasured === point.isMeasured) last.push(point);
    else all.push([point]);
  }
  return all;
}

/**
 * @param {Point[]} points
 * @param {number | null} threshold
 * @param {number} width
 */
function plot(points, threshold, width) {
  const last = points.findLast(({ estimate }) => estimate !== null);
  const values = points.flatMap(({ estimate, modelValue }) => [estimate ?? 0, modelValue ?? 0]);
  const top = Math.min(1, HEADROOM * Math.max(...values, threshold ?? 0, last?.interval?.[1] ?? 0)) || 1;
  const end = Math.max(10, ...points.map(({ steps }) => steps));
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const x = (/** @type {number} */ steps) => Math.round(left + (steps / end) * (right - left));
  const y = (/** @type {number} */ value) =>
    (bottom - Math.min(1, value / top) * (bottom - MARGIN.top)).toFixed(1);
  /** @type {(some: Point[], read: (point: Point) => number | null | undefined) => string} */
  const corners = (some, read) =>
    some
      .flatMap((point) => {
        const value = read(point);
        return typeof value === "number" ? [`${x(point.steps)},${y(value)}`] : [];
      })
      .join(" ");
  /** @type {(value: number, name: string) => Element} */
  const level = (value, name) =>
    svg("line", { class: name, x1: left, x2: right, y1: y(value), y2: y(value) });

  const axes = [
    ...ticks(top, 5).flatMap((value) => [
      level(value, "grid"),
      svg("text", { class: "left", x: left - 8, y: y(value) }, String(Number(value.toPrecision(3)))),
    ]),
    ...ticks(end, Math.min(10, Math.max(3, (right - left) / TICK_SPACING))).map((steps) =>
      svg("text", { x: x(steps), y: bottom + 14 }, steps.toLocaleString("en", { notation: "compact" })),
    ),
    svg("text", { x: (left + right) / 2, y: bottom + 31 }, "device steps"),
  ];
  const lines = stretches(points).flatMap((some) => {
    const lower = corners(some, ({ interval }) => interval?.[0]);
    const upper = corners([...some].reverse(), ({ interval }) => interval?.[1]);
    const name = some[0]?.isMeasured ? "measured" : "provisional";
    return [
      svg("polygon", { class: "interval", points: `${lower} ${upper}` }),
      svg("polyline", { class: name, points: corners(some, ({ estimate }) => estimate) }),
    ];
  });
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": "The estimate over the run's steps" },
    ...axes,
    threshold !== null && level(threshold, "threshold"),
    svg("polyline", { class: "model", points: corners(points, ({ modelValue }) => modelValue) }),
    ...lines,
    // A single point has no band, so the last one shows its interval as a bar.
    last?.interval &&
      svg("path", { class: "bar", d: `M${x(last.steps)} ${y(last.interval[0])}V${y(last.interval[1])}` }),
    last && svg("circle", { cx: x(last.steps), cy: y(last.estimate ?? 0), r: 4 }),
  );
}

/**
 * @param {Point[]} points
 * @param {number | null} threshold
 */
function legend(points, threshold) {
  /** @type {(name: string, meaning: string) => Element} */
  const entry = (name, meaning) =>
    html("li", {}, svg("svg", { viewBox: "0 0 24 12" }, svg("path", { class: name, d: "M0 6H24" })), meaning);
  const estimates = points.filter(({ estimate }) => estimate !== null);
  return html(
    "ul",
    { class: "legend" },
    estimates.some((point) => !point.isMeasured) && entry("provisional", "provisional estimate"),
    estimates.some((point) => point.isMeasured) && entry("measured", "measured"),
    estimates.length > 0 && entry("interval", "interval"),
    points.some((point) => point.modelValue !== null) && entry("model", "best by the model"),
    threshold !== null && entry("threshold", "threshold"),
  );
}

/**
 * A figure for each of the run's properties that has something to draw.
 * @param {Run} run
 * @param {number} width
 */
export function curves({ curve, property }, width) {
  const drawable = curve.filter((point) => point.estimate !== null || point.modelValue !== null);
  const indices = [...new Set(drawable.map((point) => point.property))].sort((a, b) => a - b);
  // A run with several properties has their names in place of a formula, and then no threshold is drawn.
  const names = /^[\w-]+(, [\w-]+)+$/.test(property) ? property.split(", ") : [];
  const written = Number(/^\s*P\s*[<>]=?\s*([\d.eE-]+)\s*\[/.exec(property)?.[1]);
  const threshold = Number.isFinite(written) ? written : null;
  return indices.map((index) => {
    const points = drawable.filter((point) => point.property === index);
    // The daemon follows one of several properties at a time, and may have next to nothing of this one.
    if (names.length > 0 && points.length < FEWEST_POINTS) return null;
    const title = names[index] && html("h3", {}, names[index]);
    return html(
      "figure",
      { class: "curve" },
      title,
      plot(points, threshold, width),
      legend(points, threshold),
    );
  });
}
