// Numbers and times in words. A figure that is null is unknown, and is never shown as zero.

export const UNKNOWN = "unknown";
const NO_BREAK = "\u00a0";

export function fixed(value, decimals = 0) {
  if (value == null) return UNKNOWN;
  const text = Math.abs(value).toFixed(decimals);
  return value < 0 && Number(text) ? `−${text}` : text;
}

export function signed(value, decimals) {
  const text = fixed(value, decimals);
  return value > 0 && Number(text) ? `+${text}` : text;
}

/** How many decimals give three significant digits. */
export function decimalsFor(value) {
  return value ? Math.min(Math.max(2 - Math.floor(Math.log10(Math.abs(value))), 0), 4) : 0;
}

export function quantity(value, unit, decimals = decimalsFor(value)) {
  return value == null ? UNKNOWN : `${fixed(value, decimals)}${NO_BREAK}${unit}`;
}

/** As in "44.7 ± 0.9 Ah". */
export function estimate(value, sigma, unit, decimals) {
  return value == null ? UNKNOWN : [fixed(value, decimals), plusMinus(sigma, decimals), unit].filter(Boolean).join(NO_BREAK);
}

/** Keeps a sentence's numbers on one line with their uncertainties and units. */
export function unbroken(sentence) {
  return sentence.replace(/(?<=\d) (?=[±%°]|m?[AVΩ]h?(?![a-z]))|(?<=±) /g, NO_BREAK);
}

/** Watts or watt-hours, in thousands where that reads better. */
export function kilo(value, unit) {
  return Math.abs(value) >= 1000 ? quantity(value / 1000, `k${unit}`) : quantity(value, unit);
}

export function percent(share, decimals = 0) {
  return quantity(times(share, 100), "%", decimals);
}

/** An uncertainty is never rounded down to nothing. */
export function plusMinus(sigma, decimals) {
  return sigma == null ? "" : `±${NO_BREAK}${fixed(Math.max(sigma, 10 ** -decimals), decimals)}`;
}

export function times(value, factor) {
  return value == null ? null : value * factor;
}

export function plural(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

export function listed(words) {
  return new Intl.ListFormat("en-GB").format(words.map(String));
}

export function duration(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Number((seconds / 3600).toFixed(1))} h`;
  return `${Number((seconds / 86400).toFixed(1))} days`;
}

export function median(values) {
  const known = values.filter((value) => value != null).sort((a, b) => a - b);
  return known.length ? (known[(known.length - 1) >> 1] + known[known.length >> 1]) / 2 : null;
}
