// Translates a chart's spec (see chart.js) into uPlot's data and options.

import { fixed, median } from "./format.js";

const SIGMAS = 2;

/** uPlot's columns: x, each line, then the upper and lower edge of each line that has a sigma. */
export function plotData({ axis, x, lines }) {
  const edge = (line, sign) =>
    line.values.map((value, i) => (value == null ? null : value + sign * SIGMAS * (line.sigma[i] ?? 0)));
  const edges = lines.filter((line) => line.sigma).flatMap((line) => [edge(line, 1), edge(line, -1)]);
  const columns = [x.map((at) => at - axis.origin), ...lines.map((line) => line.values), ...edges];
  return axis.isTime ? withGaps(columns) : columns;
}

/** `current()` gives the spec, which changes under a plot that lives on. */
export function plotOptions(current, onPointer) {
  const { axis, lines, yLabel } = current();
  const uncertain = lines.filter((line) => line.sigma);
  const upperEdge = (line) => 1 + lines.length + 2 * uncertain.indexOf(line);
  const edge = { stroke: "transparent", width: 1, points: { show: false }, auto: false };
  const band = (line) => ({ series: [upperEdge(line), upperEdge(line) + 1], fill: `${paint(line.colour)}2e` });
  const drawBars = (plot) => uncertain.filter((line) => line.dots).forEach((line) => bars(plot, line, upperEdge(line)));
  const font = `12px ${getComputedStyle(document.body).fontFamily}`;
  const frame = { stroke: paint("muted"), font, labelFont: font, ticks: { show: false } };
  const grid = { stroke: paint("rule"), width: 1 };
  return {
    legend: { show: false },
    pxAlign: false,
    padding: [8, 26, 0, 0],
    ...axis.options,
    cursor: { y: false, ...axis.options?.cursor, points: { show: false } },
    scales: {
      x: { time: false, range: (plot, low, high) => (low < high ? [low, high] : around(plot.data[0][0])), ...axis.scale },
      y: { range: (plot, low, high) => yRange(current(), plot, low, high) },
    },
    axes: [
      { ...frame, grid, size: 26, ...axis.axis },
      { ...frame, grid, size: 46, space: 30, values: yTicks, label: yLabel, labelSize: 18 },
    ],
    series: [{}, ...lines.map(lineSeries), ...uncertain.flatMap(() => [{ ...edge }, { ...edge }])],
    bands: uncertain.filter((line) => !line.dots).map(band),
    hooks: { setCursor: [onPointer], drawAxes: [drawBars], draw: [(plot) => marks(plot, current())] },
  };
}

function paint(colour) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${colour}`).trim();
}

function around(x) {
  return [x - 1, x + 1];
}

function lineSeries(line) {
  const stroke = paint(line.colour);
  if (line.dots) return { stroke, paths: () => null, points: { show: true, size: line.dots, width: 0, fill: stroke } };
  const points = { show: false, size: line.faint ? 2 : 4, width: 0, fill: stroke, filter: lonePoints };
  return { stroke, width: line.faint ? 1 : 1.6, dash: line.dashed ? [5, 4] : [], points };
}

/** A value between two gaps has no line to show it. */
function lonePoints(plot, series) {
  const values = plot.data[series];
  const isGap = (i) => i < 0 || i >= values.length || values[i] === null;
  const lone = [...values.keys()].filter((i) => values[i] != null && isGap(i - 1) && isGap(i + 1));
  return lone.length ? lone : null;
}

/** Breaks the lines where the pack was silent, rather than drawing what nobody measured. */
function withGaps(columns) {
  const [x] = columns;
  const longest = Math.max(5 * median(x.slice(1).map((at, i) => at - x[i])), (x.at(-1) - x[0]) / 40);
  const gapBefore = x.map((at, i) => at - x[i - 1] > longest);
  if (!gapBefore.includes(true)) return columns;
  const filler = (column, i) => (column === x ? (x[i - 1] + x[i]) / 2 : null);
  return columns.map((column) => column.flatMap((value, i) => (gapBefore[i] ? [filler(column, i), value] : value)));
}

/** Leaves room for the usual band but not the widest, and never magnifies noise to fill the chart. */
function yRange({ lines, leastSpan = 0, bounds = [-Infinity, Infinity] }, plot, low, high) {
  const usual = SIGMAS * Math.max(0, ...lines.map((line) => median(line.sigma ?? []) ?? 0));
  const span = Math.max(high - low + 2 * usual, leastSpan) || Math.abs(high) / 10 || 1;
  const middle = (low + high) / 2;
  return [Math.max(middle - 0.56 * span, Math.min(bounds[0], low)), Math.min(middle + 0.56 * span, Math.max(bounds[1], high))];
}

function yTicks(plot, ticks, axis, space, step) {
  const decimals = decimalsOfStep(step);
  return ticks.map((tick) => fixed(tick, decimals));
}

function decimalsOfStep(step) {
  return [0, 1, 2, 3, 4, 5, 6].find((digits) => Math.abs(step - Number(step.toFixed(digits))) < step / 1000) ?? 7;
}

function drawInside(plot, colour, draw) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  ctx.beginPath();
  ctx.strokeStyle = ctx.fillStyle = colour;
  ctx.lineWidth = devicePixelRatio;
  ctx.setLineDash([]);
  draw(ctx);
  ctx.stroke();
  ctx.restore();
}

function bars(plot, line, upperEdge) {
  drawInside(plot, `${paint(line.colour)}99`, (ctx) => {
    plot.data[0].forEach((at, i) => {
      if (plot.data[upperEdge][i] == null) return;
      const x = plot.valToPos(at, "x", true);
      ctx.moveTo(x, plot.valToPos(plot.data[upperEdge][i], "y", true));
      ctx.lineTo(x, plot.valToPos(plot.data[upperEdge + 1][i], "y", true));
    });
  });
}

/** A dashed upright, in the line's colour, at each moment that an alert was raised or a cell replaced. */
function marks(plot, spec) {
  for (const { at, colour, label } of spec.marks) {
    drawInside(plot, paint(colour), (ctx) => {
      const x = Math.round(plot.valToPos(at - spec.axis.origin, "x", true));
      const [top, size] = [plot.bbox.top, 4 * devicePixelRatio];
      ctx.fill(new Path2D(`M${x - size} ${top} h${2 * size} l${-size} ${1.5 * size} z`));
      ctx.font = `${11 * devicePixelRatio}px ${getComputedStyle(document.body).fontFamily}`;
      ctx.textBaseline = "top";
      ctx.textAlign = x > plot.bbox.left + plot.bbox.width / 2 ? "right" : "left";
      if (label) ctx.fillText(label, x + (ctx.textAlign === "left" ? 1.5 : -1.5) * size, top);
      ctx.setLineDash([size / 2, size]);
      ctx.moveTo(x, top);
      ctx.lineTo(x, top + plot.bbox.height);
    });
  }
}
