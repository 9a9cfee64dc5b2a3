// Numbers, times and severities as the operator reads them. A value that is not known is a dash.

import { h } from "./dom.js";

export const NONE = "–";

const FORMATS = new Map();

export function number(value, digits = 0) {
  if (value == null) return NONE;
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  if (!FORMATS.has(digits)) FORMATS.set(digits, new Intl.NumberFormat("en", options));
  return FORMATS.get(digits).format(value).replace("-", "−");
}

export const digitsFor = (value) => (Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2);
export const amount = (value, unit) => (value == null ? NONE : `${number(value, digitsFor(value))} ${unit}`);
export const percent = (share, digits = 1) => (share == null ? NONE : `${number(100 * share, digits)} %`);
export const band = (std) => (std == null ? "" : `± ${number(200 * std, 1)}`);

// A value in kW or kWh and its σ, as a figure and the unit that suits it.
export function scaled(kilo, unit, std) {
  const size = Math.max(Math.abs(kilo), std ?? 0);
  const [factor, prefix] = size >= 1e6 ? [1e-6, "G"] : size >= 1e3 ? [1e-3, "M"] : size >= 1 ? [1, "k"] : [1e3, ""];
  const digits = digitsFor(size * factor);
  const spread = std == null ? "" : `± ${number(2 * std * factor, digits)} `;
  return [number(kilo * factor, digits), `${spread}${prefix}${unit}`];
}

export const kilo = (...given) => scaled(...given).join(" ");

export function duration(seconds) {
  if (seconds == null) return NONE;
  if (seconds < 90) return `${number(seconds)} s`;
  if (seconds < 5400) return `${number(seconds / 60)} min`;
  return seconds < 172800 ? `${number(seconds / 3600, 1)} h` : `${number(seconds / 86400)} days`;
}

export const moment = (time) => (time ? `${new Date(time).toISOString().slice(0, 16).replace("T", " ")} UTC` : NONE);

const MONTHS = new Intl.DateTimeFormat("en", { month: "short", year: "numeric", timeZone: "UTC" });

export const month = (time) => (time ? MONTHS.format(new Date(time)) : NONE);

export const SIGNS = { critical: "▲", warning: "◆", notice: "●" };

export const severity = (level, text) =>
  h("span", { class: `severity ${level}` }, h("span", { role: "img", "aria-label": level }, SIGNS[level]), " ", text);

export const packAddress = (id) => `#/pack?${new URLSearchParams({ id })}`;
export const packLink = (id) => (id == null ? NONE : h("a", { href: packAddress(id), "data-key": `pack ${id}` }, id));
