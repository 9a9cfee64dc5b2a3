// Every pack as a square, in blocks by rack. It is one canvas, so that ten thousand packs draw at once.
//
// Each ramp goes from light to dark, so it reads without its hue. Signs mark alerts, and a cross marks silence.

import { h, show } from "./dom.js";
import { SIGNS, number, packAddress, percent } from "./format.js";

export const MODES = { soc: "SOC", soh: "Health", hottest_c: "Temperature", alerts: "Alerts" };

const RAMPS = {
  soc: ["#eef5fc", "#9cc7ee", "#3f8fd8", "#123f7c"],
  soh: ["#3d1a5e", "#a5528f", "#8fc7b0", "#e3f4e6"],
  hottest_c: ["#fdf3dc", "#f9c270", "#e2682f", "#7a1420"],
};
const LABEL_HEIGHT = 17;
const GAP = 11;
const MOVES = { ArrowRight: [1, 0], ArrowLeft: [-1, 0], ArrowDown: [0, 1], ArrowUp: [0, -1] };

function gradient(stops) {
  const canvas = h("canvas", { width: 128, height: 10, "aria-hidden": "true" });
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  pen.fillStyle = pen.createLinearGradient(0, 0, 128, 0);
  stops.forEach((colour, index) => pen.fillStyle.addColorStop(index / (stops.length - 1), colour));
  pen.fillRect(0, 0, 128, 10);
  const pixels = pen.getImageData(0, 0, 128, 1).data;
  return { canvas, colours: Array.from({ length: 128 }, (_, i) => `rgb(${pixels.slice(4 * i, 4 * i + 3).join()})`) };
}

function range(mode, values) {
  if (mode === "soc") return [0, 1];
  const known = values.filter((value) => value != null);
  const [low, high] = [
    known.reduce((a, b) => Math.min(a, b), Infinity),
    known.reduce((a, b) => Math.max(a, b), -Infinity),
  ];
  if (mode === "soh") return [Math.min(Math.floor(low * 20) / 20, 0.8), 1];
  const bottom = known.length ? Math.floor(low / 5) * 5 : 20;
  return [bottom, Math.max(Math.ceil(high / 5) * 5, bottom + 15)];
}

// Where each pack and each rack's name goes.
function arrange(racks, width) {
  const blocks = [];
  racks.forEach((rack, index) =>
    index && rack === racks[index - 1] ? blocks.at(-1).count++ : blocks.push({ rack, count: 1 }),
  );
  const pitch = Math.round(Math.min(Math.max(Math.sqrt((width * 265) / racks.length), 7), 34));
  const places = [];
  let [x, y, tallest] = [0, 0, 0];
  for (const block of blocks) {
    const columns = Math.min(Math.ceil(Math.sqrt(block.count * 1.2)), Math.floor(width / pitch));
    block.width = Math.max(columns * pitch, 34);
    if (x && x + block.width > width) [x, y, tallest] = [0, y + tallest + GAP - 4, 0];
    Object.assign(block, { x, y });
    for (let i = 0; i < block.count; i++) {
      places.push([x + (i % columns) * pitch, y + LABEL_HEIGHT + Math.floor(i / columns) * pitch]);
    }
    tallest = Math.max(tallest, LABEL_HEIGHT + Math.ceil(block.count / columns) * pitch);
    x += block.width + GAP;
  }
  return { blocks, places, pitch, height: y + tallest + 2 };
}

function themeColours(beside) {
  const probe = beside.appendChild(h("span"));
  const read = (name) => ((probe.style.color = `var(--${name})`), [name, getComputedStyle(probe).color]);
  const colours = Object.fromEntries(["card", "line", "ink", "faint", ...Object.keys(SIGNS)].map(read));
  probe.remove();
  return colours;
}

function drawSign(pen, level, x, y, radius) {
  pen.beginPath();
  const corners = {
    critical: [
      [0, -1],
      [1, 0.8],
      [-1, 0.8],
    ],
    warning: [
      [0, -1],
      [1, 0],
      [0, 1],
      [-1, 0],
    ],
  }[level];
  if (corners) corners.forEach(([dx, dy]) => pen.lineTo(x + radius * dx, y + radius * dy));
  else pen.arc(x, y, 0.7 * radius, 0, 2 * Math.PI);
  pen.closePath();
  pen.stroke();
  pen.fill();
}

export function heatMap() {
  const label = "All packs by rack. The arrow keys move between packs, and Enter opens one.";
  const canvas = h("canvas", { tabindex: 0, role: "application", "aria-label": label });
  const frame = h("div", { class: "map" }, canvas);
  const readout = h("p", { class: "readout", "aria-live": "polite" });
  const scale = h("span");
  const signs = Object.entries(SIGNS).map(([level, sign]) =>
    h("span", {}, h("span", { class: level }, sign), ` ${level}`),
  );
  const legend = h(
    "div",
    { class: "bar legend" },
    scale,
    signs,
    h("span", {}, "✕ silent"),
    h("span", {}, "□ not known"),
  );
  const ramps = Object.fromEntries(Object.entries(RAMPS).map(([name, stops]) => [name, gradient(stops)]));
  let packs, mode, layout;
  let chosen = -1;

  function paint() {
    const [width, ratio, theme] = [frame.clientWidth, devicePixelRatio, themeColours(frame)];
    const { blocks, places, pitch, height } = (layout = arrange(packs.rack, width));
    Object.assign(canvas, { width: width * ratio, height: height * ratio });
    Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    Object.assign(pen, { font: "11px Inter, system-ui, sans-serif", fillStyle: theme.faint, lineJoin: "round" });
    for (const { rack, x, y, width: room } of blocks) {
      const [name, most] = [rack ?? "no rack", Math.floor(room / 6)];
      pen.fillText(name.length > most ? `…${name.slice(1 - most)}` : name, x, y + 12, room);
    }
    const size = pitch - (pitch > 9 ? 2 : 1);
    const [low, high] = mode in ramps ? range(mode, packs[mode]) : [];
    Object.assign(pen, { lineWidth: 1, strokeStyle: theme.faint });
    places.forEach(([x, y], i) => {
      const unknown = mode in ramps && (packs[mode][i] == null || (mode !== "hottest_c" && !packs.trusted[i]));
      const step = mode in ramps && Math.round(127 * Math.min(Math.max((packs[mode][i] - low) / (high - low), 0), 1));
      pen.fillStyle = mode in ramps && !packs.silent[i] ? ramps[mode].colours[step] : theme.line;
      if (unknown && !packs.silent[i]) pen.strokeRect(x + 0.5, y + 0.5, size - 1, size - 1);
      else pen.fillRect(x, y, size, size);
      if (packs.silent[i])
        pen.stroke(new Path2D(`M${x + 2} ${y + 2}l${size - 4} ${size - 4}m0 ${4 - size}l${4 - size} ${size - 4}`));
    });
    Object.assign(pen, { lineWidth: 3, strokeStyle: theme.card });
    packs.severity.forEach((level, i) => {
      if (!level) return;
      pen.fillStyle = theme[level];
      drawSign(pen, level, places[i][0] + size / 2, places[i][1] + size / 2, Math.max(0.42 * size, 4.5));
    });
    if (places[chosen]) {
      Object.assign(pen, { lineWidth: 2, strokeStyle: theme.ink });
      pen.strokeRect(places[chosen][0], places[chosen][1], size, size);
    }
    const end = (value) => (mode === "hottest_c" ? `${number(value)} °C` : percent(value, 0));
    scale.replaceChildren(...(mode in ramps ? [end(low), ramps[mode].canvas, end(high)] : []));
  }

  function choose(index) {
    if (index === chosen) return;
    chosen = index;
    paint();
    if (index < 0) return show(readout);
    const notes = [packs.severity[index] && `${packs.severity[index]} alert`, packs.silent[index] && "silent"];
    const facts = [
      packs.trusted[index] ? `SOC ${percent(packs.soc[index])}` : "SOC not trusted",
      packs.soh[index] == null ? "health not measured" : `health ${percent(packs.soh[index])}`,
      packs.hottest_c[index] != null && `${number(packs.hottest_c[index], 1)} °C`,
    ];
    show(readout, h("b", {}, packs.pack_id[index]), ` · ${[...facts, ...notes].filter(Boolean).join(" · ")}`);
  }

  const under = ({ offsetX, offsetY }) =>
    layout?.places.findIndex(
      ([x, y]) => offsetX >= x && offsetX < x + layout.pitch && offsetY >= y && offsetY < y + layout.pitch,
    );
  const open = (index) => index >= 0 && (location.hash = packAddress(packs.pack_id[index]));

  function nearest([dx, dy]) {
    const [fromX, fromY] = layout.places[chosen];
    const cost = ([x, y]) => {
      const ahead = (x - fromX) * dx + (y - fromY) * dy;
      return ahead > 0 ? ahead + 4 * Math.abs((x - fromX) * dy + (y - fromY) * dx) : Infinity;
    };
    const costs = layout.places.map(cost);
    return costs.reduce((best, value, index) => (value < costs[best] ? index : best), chosen);
  }

  canvas.onpointermove = (event) => layout && choose(under(event));
  canvas.onpointerleave = canvas.onblur = () => layout && choose(-1);
  canvas.onclick = (event) => open(under(event));
  canvas.onfocus = () => layout?.places.length && choose(Math.max(chosen, 0));
  canvas.onkeydown = (event) => {
    if (event.key === "Enter") open(chosen);
    if (!(event.key in MOVES) || !layout?.places.length) return;
    event.preventDefault();
    choose(chosen < 0 ? 0 : nearest(MOVES[event.key]));
    const y = layout.places[chosen][1];
    frame.scrollTop = Math.min(Math.max(frame.scrollTop, y + 40 - frame.clientHeight), y - 40);
  };

  return {
    parts: [frame, legend, readout],
    draw(found, shown) {
      [packs, mode] = [found, shown];
      paint();
      canvas.dataset.packs = found.pack_id.length;
    },
  };
}
