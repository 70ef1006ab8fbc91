// What runs along the bottom of a chart. Each kind gives uPlot's options for it, and `say` puts a value in words.
// The two kinds of time are also the pages' clocks, with `brief` for where there is little room.

import { fixed } from "./format.js";

export const DAY_S = 86400;
const ELAPSED_STEPS_S = [
  ...[0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30],
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * 60),
  ...[1, 2, 3, 6, 12].map((hours) => hours * 3600),
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000].map((days) => days * DAY_S),
];

/** Dates in the browser's time zone, or in UTC. */
export function dateAxis(timeZone) {
  const formatter = (options) => {
    const format = new Intl.DateTimeFormat("en-GB", { timeZone, ...options });
    return (seconds) => format.format(seconds * 1000);
  };
  const day = formatter({ day: "numeric", month: "short" });
  const month = formatter({ month: "short", year: "numeric" });
  const minute = formatter({ timeStyle: "short" });
  const second = formatter({ timeStyle: "medium" });
  const full = formatter({ dateStyle: "medium", timeStyle: "medium" });
  const tick = (at, step) => {
    if (step < 60) return at % 1 ? "" : second(at);
    if (step >= 28 * DAY_S) return month(at);
    return step >= DAY_S || minute(at) === "00:00" ? day(at) : minute(at);
  };
  return {
    isTime: true,
    origin: 0,
    say: (seconds) => (timeZone ? `${full(seconds)} ${timeZone}` : full(seconds)),
    brief: (seconds) => `${day(seconds)}, ${minute(seconds)}`,
    scale: { time: true },
    axis: { space: 70, values: (plot, ticks, axis, space, step) => ticks.map((at) => tick(at, step)) },
    options: timeZone ? { tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), timeZone) } : {},
  };
}

/** Time since `origin`, for a log that has no dates. */
export function elapsedAxis(origin) {
  const say = (seconds) => `${elapsed(seconds - origin)} into the log`;
  const values = (plot, ticks) => ticks.map(elapsed);
  return { isTime: true, origin, say, brief: (seconds) => elapsed(seconds - origin), axis: { space: 80, incrs: ELAPSED_STEPS_S, values } };
}

export function numberAxis(label) {
  const say = (value) => `${label}: ${Number(value.toPrecision(6))}`;
  return { origin: 0, say, axis: { label, labelSize: 18 } };
}

export function cellAxis(count) {
  const values = (plot, ticks) => ticks.map((cell) => fixed(cell));
  return {
    origin: 0,
    say: (cell) => `Cell ${cell}`,
    scale: { range: () => [0.4, count + 0.6] },
    axis: { space: 28, incrs: [1, 2, 5, 10, 20, 50, 100, 200], values, grid: { show: false } },
    options: { cursor: { y: false, drag: { x: false } } },
  };
}

/** In its two largest units, as in "2 d 6 h". */
function elapsed(seconds) {
  const exact = Number(seconds.toFixed(2));
  const parts = [
    [Math.floor(exact / DAY_S), "d"],
    [Math.floor((exact % DAY_S) / 3600), "h"],
    [Math.floor((exact % 3600) / 60), "min"],
    [Number((exact % 60).toFixed(2)), "s"],
  ];
  const first = parts.findIndex(([count]) => count > 0);
  if (exact <= 0) return `${exact} s`;
  return parts.slice(first, first + 2).filter(([count]) => count).flat().join(" ");
}
