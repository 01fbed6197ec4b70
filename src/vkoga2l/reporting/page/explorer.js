// A control for each input, and the response along every input through the chosen point.

const STEPS = 40, FIRST_INPUTS = 12, SLICE_MS = 30;

class Panel {
  constructor(input, point, changed) {
    Object.assign(this, { input, point, canvas: html("div") });
    const { name, levels, range, start } = input, label = { "aria-label": name };
    this.share = html("span", { class: "aside" });
    this.node = html("figure", { class: "panel" }, this.canvas);
    const line = html("div", { class: "control" }, html("b", { title: name }, name), this.share);
    this.node.append(line);
    this.set(start);
    if (levels) {
      const choice = html("select", label, ...levels.map(level => html("option", {}, level)));
      choice.selectedIndex = start;
      choice.oninput = () => (this.set(choice.selectedIndex), changed());
      this.node.append(choice);
      this.grid = levels.map((_, i) => i);
      return;
    }
    const [toAxis, fromAxis] = input.log ? [Math.log, Math.exp] : [Number, Number], [low, high] = range.map(toAxis);
    const at = share => clamp(fromAxis(low + share * (high - low)), ...range);
    const slider = html("input", { ...label, type: "range", min: 0, max: 1, step: 0.001 });
    const box = html("input", { ...label, ...(input.date ? { readonly: "" } : { type: "number", step: "any" }) });
    const place = () => (slider.value = (toAxis(this.value) - low) / (high - low || 1));
    const move = value => {
      // The number that is shown is the number that is evaluated.
      const digits = digitsFor(value, (input.log ? value : range[1] - range[0] || 1e-9) / 300);
      const rounded = input.date ? Math.round(value * 1440) / 1440 : +figure(value, digits);
      this.set(input.whole ? Math.round(value) : clamp(rounded, ...range));
      const isTiny = this.value && Math.abs(this.value) < 1e-3;
      box.value = input.date ? asDate(this.value) : isTiny ? this.value.toExponential() : this.value;
    };
    slider.disabled = low === high;
    slider.oninput = () => (move(at(+slider.value)), changed());
    box.oninput = () => Number.isFinite(box.valueAsNumber) && (this.set(box.valueAsNumber), place(), changed());
    move(start);
    place();
    line.append(box);
    this.node.append(slider);
    // The band is narrow at the levels that were run, and an even grid would miss that.
    this.grid = [...Array.from({ length: STEPS + 1 }, (_, i) => at(i / STEPS)), ...input.run];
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

  get outside() {
    return !this.input.levels && this.value !== clamp(this.value, ...this.input.range);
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

class Explorer {
  constructor(data) {
    Object.assign(this, { data, model: new Model(data.model), waiting: new Set(), most: FIRST_INPUTS });
    this.whole = html("div");
    this.classifiers = (data.success ?? []).map(one => ({ targets: one.targets, chance: successChance(one) }));
    this.point = new Float64Array(data.width);
    this.panels = data.inputs.map(input => new Panel(input, this.point, () => this.update()));
    const more = byId("all-inputs");
    more.hidden = this.panels.length <= this.most;
    more.onclick = () => ((this.most = Infinity), (more.hidden = true), this.show(this.target, this.shares));
    addEventListener("beforeprint", () => this.drawWaiting(Infinity));
  }

  show(target, shares) {
    Object.assign(this, { target, shares, range: null, banded: this.model.banded.includes(target) });
    this.panels.forEach((panel, i) => (panel.share.textContent = `${(100 * shares[i]).toFixed(0)}% of the effect`));
    const order = this.panels.map((_, i) => i).sort((a, b) => shares[b] - shares[a]);
    this.shown = this.model.targets.includes(target) ? order.slice(0, this.most).map(i => this.panels[i]) : [];
    byId("panels").replaceChildren(...(this.data.field && this.shown.length ? [this.whole] : []), ...this.shown.map(panel => panel.node));
    this.waiting.clear();
    if (this.shown.length) this.update();
    else byId("prediction").replaceChildren("This target's part of the model is too large for the page.");
  }

  update() {
    const { model, point, target } = this, [mean] = model.means(point, [target]);
    const band = this.banded ? model.band(point, target) : [];
    const digits = clamp(band.length ? digitsFor(mean, (band[1] - band[0]) / 2) : 5, 3, 10);
    const number = (id, value) => html("data", { id, value }, figure(value, digits));
    const outside = this.panels.filter(panel => panel.outside).map(panel => panel.input.name);
    byId("prediction").replaceChildren(
      html("b", {}, this.data.targets[target], " = ", number("mean", mean)),
      ...(band.length ? [" 95% band: ", number("low", band[0]), " to ", number("high", band[1])]
        : [" The band is left out to keep the page small."]),
      ...this.chanceNotes(),
      html("span", { class: "warning" }, outside.length ? ` Outside the training range: ${outside.join(", ")}.` : ""),
    );
    for (const panel of this.shown) {
      panel.trace(model, target);
      this.waiting.add(panel);
    }
    // One scale for all panels, which stays still for as long as the curves suit it.
    const [low, high] = extent([band, ...this.shown.map(panel => panel.means)]), span = high - low, old = this.range;
    if (!old || low < old[0] || high > old[1] || span < (old[1] - old[0]) / 3) this.range = [low - span / 10, high + span / 10];
    if (this.data.field) this.drawField();
    this.drawWaiting(SLICE_MS);
  }

  // The classifier of failed runs names no targets, since it holds for all.
  chanceNotes() {
    const needed = this.classifiers.filter(({ targets }) => !targets || targets.includes(this.target));
    if (!needed.length) return [];
    const value = needed.reduce((product, one) => product * one.chance(this.point), 1);
    const chance = html("data", { id: "success", value }, `${(100 * value).toFixed(0)}%`);
    return [html("span", { class: value < 0.5 ? "warning" : "" }, ". A run here gives this target with a chance of ", chance, ".")];
  }

  // Bands are slow with many centers, so the panels take turns, and the sliders stay responsive.
  drawWaiting(milliseconds) {
    const began = performance.now(), y = { label: this.data.targets[this.target], range: this.range };
    clearTimeout(this.timer);
    for (const panel of this.waiting) {
      this.waiting.delete(panel);
      panel.draw(this.banded && panel.points.map(x => this.model.band(x, this.target)), y);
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
