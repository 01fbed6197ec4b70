// Charts as SVG. Names enter the page only as text nodes.

const WIDTH = 300, HEIGHT = 210, LEFT = 50, RIGHT = 14, TOP = 8, BOTTOM = 22;
const byId = id => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children) node.append(child);
  return node;
}
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function figure(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(clamp(digits, 1, 16))), size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential().replace("e+", "e") : String(rounded);
}

// Enough digits to resolve `step` at the size of `value`.
const digitsFor = (value, step) => Math.ceil(Math.log10(Math.abs(value) / step + 1)) + 1 || 3;
const asDate = days => new Date(days * 864e5).toISOString().slice(0, 16).replace("T00:00", "");
const shortened = (name, most) => (name.length > most ? name.slice(0, most - 1) + "…" : name);

function extent(arrays, log = false) {
  let low = Infinity, high = -Infinity;
  for (const array of arrays)
    for (const value of array)
      if (Number.isFinite(value) && (!log || value > 0)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return low <= high ? [low, high] : [1, 1];
}

// An axis has a `label`, and may have a `range`, be `log` or `date`, or name its `levels`.
function scaleOf(axis, arrays, from, to) {
  // A band may reach zero, and then runs off the bottom of a logarithmic axis.
  const toAxis = axis.log ? value => Math.log10(Math.max(value, Number.MIN_VALUE)) : value => value;
  let [low, high] = axis.levels ? [-0.5, axis.levels.length - 0.5] : (axis.range ?? extent(arrays, axis.log)).map(toAxis);
  const flat = high - low <= 1e-14 * Math.abs(high), margin = flat ? Math.abs(high) / 10 || 1 : (high - low) * 0.04;
  [low, high] = [low - margin, high + margin];
  const scale = value => +clamp(from + ((toAxis(value) - low) / (high - low)) * (to - from), -1e4, 1e4).toFixed(1);
  const multiples = step =>
    Array.from({ length: Math.floor(high / step) - Math.ceil(low / step) + 1 }, (_, i) => (Math.ceil(low / step) + i) * step);
  const nice = (span, count) => {
    const unit = 10 ** Math.floor(Math.log10(span / count));
    return unit * [1, 2, 5, 10].find(factor => factor * unit * 1.001 >= span / count);
  };
  if (axis.levels) {
    const step = Math.ceil(axis.levels.length / 6), most = Math.floor((38 * step) / axis.levels.length);
    scale.ticks = axis.levels.map((name, i) => [i, shortened(name, most)]).filter(([i]) => i % step === 0);
  } else if (axis.log) {
    const decades = multiples(Math.ceil((high - low) / 5)).map(power => 10 ** power);
    const values = decades.length > 1 ? decades : [0.1, 0.5, 0.9].map(t => +(10 ** (low + t * (high - low))).toPrecision(2));
    scale.ticks = values.map(value => [value, figure(value)]);
  } else {
    const step = nice(high - low, axis.date ? 3 : 5.5);
    scale.ticks = multiples(step).map(value => [value, axis.date ? asDate(value) : figure(value, digitsFor(value, step))]);
  }
  return scale;
}

// From blue through white to red, for a share between 0 and 1.
function shade(share) {
  const end = share < 0.5 ? [33, 102, 172] : [178, 24, 43], weight = Math.min(Math.abs(2 * share - 1), 1);
  return end.map(channel => Math.round(240 + (channel - 240) * weight));
}

const collide = (a, b) => Math.abs(a.x - b.x) < 100 && Math.abs(a.y - b.y) < 12;

const MARKS = {
  line: (points) => [svg("polyline", { points: points.map(({ x, y }) => `${x},${y}`).join(" ") })],
  band(points) {
    const ends = [...points.map(p => `${p.x},${p.y}`), ...points.map(p => `${p.x},${p.top}`).reverse()];
    return [svg("polygon", { points: ends.join(" ") })];
  },
  bars: points => points.map(p => svg("rect", { x: p.x - 5, width: 10, y: p.top, height: Math.max(p.y - p.top, 0) })),
  dots(points, series, count) {
    const r = series.radius ?? clamp(11 / count ** 0.25, 1.2, 4), [low, high] = extent([series.shades ?? []]);
    return points.map(({ x, y, i }) => {
      const dot = svg("circle", { cx: x, cy: y, r }, ...(series.notes ? [svg("title", {}, series.notes[i])] : []));
      if (series.shades) dot.style.fill = `rgb(${shade((series.shades[i] - low) / (high - low || 1))})`;
      return dot;
    });
  },
  labels: (points, series) => points.filter((p, n) => !points.slice(0, n).some(q => collide(p, q))).map(({ x, y, i }) => {
    const side = x > WIDTH * 0.7 ? -1 : 1;
    return svg("text", { x: x + 6 * side, y: y + 3, "text-anchor": side < 0 ? "end" : "start" }, series.notes[i]);
  }),
};

function plot({ x, y, series, diagonal, zero }) {
  const ys = series.flatMap(layer => [layer.y, layer.top ?? []]), xs = series.map(layer => layer.x);
  const up = scaleOf(y, diagonal ? [...xs, ...ys] : zero ? [...ys, [0]] : ys, HEIGHT - BOTTOM, TOP);
  const left = Math.max(LEFT, ...up.ticks.map(([, text]) => 6.3 * text.length + 6));
  const across = scaleOf(x, diagonal ? [...xs, ...ys] : xs, left, WIDTH - RIGHT);
  const frame = svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${y.label} by ${x.label}` });
  const rule = (x1, y1, x2, y2, kind) => frame.append(svg("line", { x1, y1, x2, y2, class: kind }));
  for (const [value, text] of up.ticks) {
    rule(left, up(value), WIDTH - RIGHT, up(value), zero && !value ? "guide" : "grid");
    frame.append(svg("text", { x: left - 5, y: up(value) + 3.5, "text-anchor": "end" }, text));
  }
  const crowded = !x.levels && across.ticks.reduce((sum, [, text]) => sum + 6.3 * text.length + 10, 0) > WIDTH - left;
  across.ticks.forEach(([value, text], i) => {
    rule(across(value), TOP, across(value), HEIGHT - BOTTOM, "grid");
    if (!crowded || i % 2 === 0) frame.append(svg("text", { x: across(value), y: HEIGHT - 7, "text-anchor": "middle" }, text));
  });
  if (diagonal) rule(left, HEIGHT - BOTTOM, WIDTH - RIGHT, TOP, "guide");
  // An inner svg clips what it holds.
  const box = { x: left, y: 0, width: WIDTH - left, height: HEIGHT - BOTTOM };
  const inside = svg("svg", { ...box, viewBox: Object.values(box).join(" ") });
  const count = series.reduce((sum, layer) => sum + (layer.mark === "dots" ? layer.x.length : 0), 0);
  for (const layer of series) {
    const points = Array.from(layer.x, (value, i) => ({ i, x: across(value), y: up(layer.y[i]), top: layer.top && up(layer.top[i]) }));
    const marks = MARKS[layer.mark](points.filter(p => Number.isFinite(p.x + p.y)), layer, count);
    inside.append(filled(svg("g"), { class: `${layer.mark} tone${layer.tone ?? 0}` }, marks));
  }
  frame.append(inside);
  return frame;
}

function chart(spec) {
  const named = spec.series.filter(layer => layer.name && layer.x.length);
  const keys = named.map(layer => html("span", { class: `key tone${layer.tone ?? 0}` }, layer.name));
  const caption = html("figcaption", {}, ...(spec.title ? [html("b", {}, spec.title), spec.y.label && ": "] : []), spec.y.label, ...keys);
  return html("figure", {}, caption, plot(spec), html("div", { class: "across" }, spec.x.label));
}

function raster(title, values, width, [low, high]) {
  const canvas = html("canvas", { width, height: values.length / width, role: "img", "aria-label": title });
  const image = new ImageData(width, canvas.height);
  values.forEach((value, i) => {
    if (Number.isFinite(value)) image.data.set([...shade((value - low) / (high - low || 1)), 255], 4 * i);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function picture(title, values, width, ends) {
  const range = html("div", { class: "across" }, `blue ${figure(ends[0])}, red ${figure(ends[1])}`);
  return html("figure", {}, html("figcaption", {}, title), raster(title, values, width, ends), range);
}

// A matrix with a named row for each input, and a column for each of the layer's outputs.
function matrixPicture(title, values, names) {
  const largest = extent([values.map(Math.abs)])[1], outputs = values.length / names.length;
  const rows = names.map((name, column) => {
    const canvas = raster(name, values.filter((_, i) => i % names.length === column), outputs, [-largest, largest]);
    return html("tr", {}, html("td", { title: name }, shortened(name, 24)), html("td", {}, canvas));
  });
  const caption = `${title}, transposed: blue is ${figure(-largest)}, and red is ${figure(largest)}`;
  return html("figure", {}, html("figcaption", {}, caption), html("table", {}, ...rows));
}
