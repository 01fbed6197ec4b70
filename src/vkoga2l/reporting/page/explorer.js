// A control for each input, and the response along every input through the chosen point.

const STEPS = 40, FIRST_INPUTS = 12, SLICE_MS = 30;
// An input is far outside when it is this share of its range beyond an end. No band was checked there.
const FAR = 0.1;

class Panel {
  constructor(input, point, changed) {
    Object.assign(this, { input, point, changed, canvas: html("div"), isValid: true });
    // After Back, a browser would otherwise refill the controls without telling the script.
    this.attributes = { "aria-label": input.name, autocomplete: "off" };
    this.share = html("span", { class: "aside" });
    this.line = html("div", { class: "control" }, html("b", { title: input.name }, input.name), this.share);
    this.node = html("figure", { class: "panel" }, this.canvas, this.line);
    if (input.levels) this.addChoice();
    else this.addBoxAndSlider();
  }

  addChoice() {
    const { levels, start } = this.input;
    const choice = html("select", this.attributes, ...levels.map(level => html("option", {}, level)));
    choice.selectedIndex = start;
    choice.onchange = () => {
      this.set(choice.selectedIndex);
      this.changed();
    };
    this.set(start);
    this.node.append(choice);
    this.grid = levels.map((_, i) => i);
  }

  addBoxAndSlider() {
    const { range, start, date, run } = this.input;
    this.slider = html("input", { ...this.attributes, type: "range", min: 0, max: 1, step: 0.001 });
    this.box = html("input", { ...this.attributes, ...(date ? { readonly: "" } : { type: "number" }) });
    this.slider.disabled = range[0] === range[1];
    this.slider.oninput = () => {
      this.moveTo(this.valueAt(+this.slider.value));
      this.changed();
    };
    this.box.oninput = () => {
      this.take(this.box.valueAsNumber);
      this.slider.value = this.shareOf(this.value);
      this.changed();
    };
    this.moveTo(start);
    this.slider.value = this.shareOf(this.value);
    this.line.append(this.box);
    this.node.append(this.slider);
    // The band is narrow at the levels that were run, and an even grid would miss that.
    this.grid = [...Array.from({ length: STEPS + 1 }, (_, i) => this.valueAt(i / STEPS)), ...run];
  }

  // The share of the way from the lower end of the range to the upper one, along the axis.
  shareOf(value) {
    const { log, range: [low, high] } = this.input;
    if (log) return Math.log(Math.max(value, 0) / low) / Math.log(high / low);
    return (value - low) / (high - low || 1);
  }

  valueAt(share) {
    const { log, range: [low, high] } = this.input;
    return clamp(log ? low * (high / low) ** share : low + share * (high - low), low, high);
  }

  // The size of a large change at this value.
  scaleAt(value) {
    const { log, range: [low, high] } = this.input;
    return (log ? Math.abs(value) : high - low) || 1e-9;
  }

  // The value is rounded, because the number that is shown is the number that is evaluated.
  moveTo(value) {
    const { date, whole, range } = this.input;
    const rounded = date ? Math.round(value * 1440) / 1440 : +figure(value, digitsFor(value, this.scaleAt(value) / 300));
    this.take(whole ? Math.round(value) : clamp(rounded, ...range));
    if (date) this.box.value = asDate(this.value);
    else if (this.value && Math.abs(this.value) < 1e-3) this.box.value = this.value.toExponential();
    else this.box.value = this.value;
  }

  // Uses the value of the box, or marks the box if it holds no number.
  take(value) {
    this.isValid = Number.isFinite(value);
    this.box.setAttribute("aria-invalid", !this.isValid);
    if (!this.isValid) return;
    this.set(value);
    this.box.step = `1e${Math.floor(Math.log10(this.scaleAt(value) / 10))}`;
  }

  set(value) {
    this.value = value;
    this.write(this.point, value);
  }

  write(x, value) {
    const { first, levels } = this.input;
    if (levels) x.fill(0, first, first + levels.length)[first + value] = 1;
    else x[first] = value;
    return x;
  }

  get isOutside() {
    return !this.input.levels && this.value !== clamp(this.value, ...this.input.range);
  }

  get isFarOutside() {
    if (!this.isOutside) return false;
    const [low, high] = this.input.range, share = this.shareOf(this.value);
    const hasOtherSign = (low > 0 && this.value <= 0) || (high < 0 && this.value >= 0);
    return hasOtherSign || low === high || share < -FAR || share > 1 + FAR;
  }

  trace(model, target) {
    this.places = [...new Set([...this.grid, this.value])].sort((a, b) => a - b);
    this.points = this.places.map(value => this.write(this.point.slice(), value));
    this.means = this.points.map(x => model.means(x, [target])[0]);
  }

  draw(bands, y) {
    const { input, places: x, means } = this, { name: label, levels, log, date } = input;
    const series = [
      { mark: levels ? "dots" : "line", x, y: means, notes: levels },
      { mark: "dots", tone: 1, radius: 4.5, x: [this.value], y: [means[x.indexOf(this.value)]] },
    ];
    if (bands) series.unshift({ mark: levels ? "bars" : "band", x, y: bands.map(b => b[0]), top: bands.map(b => b[1]) });
    this.canvas.replaceChildren(plot({ x: { label, levels, log, date }, y, series }));
  }
}

const namesOf = panels => panels.map(panel => panel.input.name).join(", ");
const warning = text => html("span", { class: "warning" }, text);

class Explorer {
  constructor(data) {
    Object.assign(this, { data, model: new Model(data.model), waiting: new Set(), most: FIRST_INPUTS });
    this.whole = html("div");
    this.classifiers = (data.success ?? []).map(one => ({ targets: one.targets, chance: successChance(one) }));
    this.ends = data.ends.map(end => ({ along: end.along, isPassed: pastEnd(end) }));
    this.point = new Float64Array(data.width);
    this.panels = data.inputs.map(input => new Panel(input, this.point, () => this.update()));
    const more = byId("all-inputs");
    more.hidden = this.panels.length <= this.most;
    more.onclick = () => {
      this.most = Infinity;
      more.hidden = true;
      this.show(this.detail);
    };
    addEventListener("beforeprint", () => this.drawWaiting(Infinity));
  }

  show(detail) {
    const { target, shares } = detail;
    Object.assign(this, { detail, target, axis: null });
    this.panels.forEach((panel, i) => (panel.share.textContent = `${(100 * shares[i]).toFixed(0)}% of the effect`));
    const order = this.panels.map((_, i) => i).sort((a, b) => shares[b] - shares[a]);
    // A box without a number stays in view, so that it can be corrected.
    const chosen = order.map(i => this.panels[i]).filter((panel, place) => place < this.most || !panel.isValid);
    this.shown = this.model.targets.includes(target) ? chosen : [];
    byId("panels").replaceChildren(...(this.data.field && this.shown.length ? [this.whole] : []), ...this.shown.map(panel => panel.node));
    this.waiting.clear();
    if (this.shown.length) this.update();
    else byId("prediction").replaceChildren("This target's part of the model is too large for the page.");
  }

  update() {
    const { model, point, target } = this, invalid = namesOf(this.panels.filter(panel => !panel.isValid));
    byId("panels").classList.toggle("invalid", invalid !== "");
    if (invalid) {
      byId("prediction").replaceChildren(warning(`There is no prediction, because a number is missing for ${invalid}.`));
      return;
    }
    const unsupported = this.whyUnsupported();
    this.banded = model.banded.includes(target) && !unsupported;
    const [mean] = model.means(point, [target]), band = this.banded ? model.band(point, target) : [];
    const digits = clamp(this.banded ? digitsFor(mean, (band[1] - band[0]) / 2) : 4, 3, 10);
    const number = (id, value) => html("data", { id, value }, figure(value, digits));
    const line = [html("b", {}, this.data.targets[target], " = ", number("mean", mean))];
    if (unsupported) line.push(warning(` No run supports this, and there is no band. ${unsupported}`));
    else if (this.banded) line.push(" 95% band: ", number("low", band[0]), " to ", number("high", band[1]), ".");
    else line.push(" The band is left out to keep the page small.");
    const outside = namesOf(this.panels.filter(panel => panel.isOutside));
    line.push(...this.chanceNotes());
    if (!unsupported && outside) line.push(warning(` Outside the training range: ${outside}.`));
    byId("prediction").replaceChildren(...line);

    for (const panel of this.shown) {
      panel.trace(model, target);
      this.waiting.add(panel);
    }
    this.fitAxis(band);
    if (this.data.field) this.drawField();
    this.drawWaiting(SLICE_MS);
  }

  // One axis serves all panels. It stays still for as long as the curves suit it.
  fitAxis(band) {
    const curves = this.shown.map(panel => panel.means), log = this.detail.log && extent(curves)[0] > 0;
    const [toAxis, fromAxis] = log ? [Math.log, Math.exp] : [Number, Number];
    const [low, high] = extent([band, ...curves], log).map(toAxis), span = high - low;
    if (this.axis?.log === log) {
      const [oldLow, oldHigh] = this.axis.range.map(toAxis);
      if (low >= oldLow && high <= oldHigh && span >= (oldHigh - oldLow) / 3) return;
    }
    this.axis = { label: this.data.targets[this.target], log, range: [low - span / 10, high + span / 10].map(fromAxis) };
  }

  // A sentence if the point is where no band holds, and else nothing.
  whyUnsupported() {
    const far = namesOf(this.panels.filter(panel => panel.isFarOutside));
    if (far) return `Far outside the training range: ${far}.`;
    const passed = this.ends.filter(end => end.isPassed(this.point)).map(end => end.along);
    const ended = namesOf(this.panels.filter(panel => passed.includes(panel.input.first)));
    return ended && `The curve of this design ends before this value of ${ended}.`;
  }

  // The classifier of failed runs names no targets, since it holds for all.
  chanceNotes() {
    const needed = this.classifiers.filter(({ targets }) => !targets || targets.includes(this.target));
    if (!needed.length) return [];
    const value = needed.reduce((product, one) => product * one.chance(this.point), 1);
    const chance = html("data", { id: "success", value }, `${(100 * value).toFixed(0)}%`);
    return [html("span", { class: value < 0.5 ? "warning" : "" }, " A run here gives this target with a chance of ", chance, ".")];
  }

  // Bands are slow with many centers, so the panels take turns, and the sliders stay responsive.
  drawWaiting(milliseconds) {
    const began = performance.now();
    clearTimeout(this.timer);
    for (const panel of this.waiting) {
      this.waiting.delete(panel);
      panel.draw(this.banded && panel.points.map(x => this.model.band(x, this.target)), this.axis);
      if (performance.now() - began > milliseconds) break;
    }
    if (this.waiting.size) this.timer = setTimeout(() => this.drawWaiting(SLICE_MS));
  }

  drawField() {
    const targets = [...this.model.targets].sort((a, b) => a - b), y = this.model.means(this.point, targets);
    const { width } = this.data.field, label = "all targets at this point";
    if (width) {
      const image = new Float64Array(this.data.targets.length).fill(NaN);
      targets.forEach((target, i) => (image[target] = y[i]));
      return this.whole.replaceChildren(picture(label, image, width, extent([y])));
    }
    const series = [{ mark: "line", x: targets.map(target => target + 1), y }];
    this.whole.replaceChildren(chart({ x: { label: "target's number" }, y: { label }, series }));
  }
}
