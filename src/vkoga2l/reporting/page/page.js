// Fills the page from its data.

function unpacked(_, value) {
  const text = value?.f8 ?? value?.f4;
  if (typeof text !== "string") return value;
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return "f8" in value ? new Float64Array(bytes.buffer) : Float64Array.from(new Float32Array(bytes.buffer));
}

const data = JSON.parse(byId("data").textContent, unpacked);
const explorer = data.model && new Explorer(data);
const details = new Map(data.details.map(detail => [detail.target, detail]));
const FIRST_TARGETS = 20;

function errorCharts({ target, y, errors, leading }) {
  const { numbers, isTest, inputs } = data.rows, name = data.targets[target];
  const known = [...y.keys()].filter(i => Number.isFinite(errors[i])), predicted = y.map((value, i) => value + errors[i]);
  const worst = [...known].sort((a, b) => Math.abs(errors[b]) - Math.abs(errors[a])).slice(0, 3);
  const marks = (mark, rows, x, y) =>
    ({ mark, x: rows.map(i => x[i]), y: rows.map(i => y[i]), notes: rows.map(i => `row ${numbers[i]}`) });
  const dots = (x, y) => [
    { ...marks("dots", known.filter(i => !isTest[i]), x, y), name: "held out" },
    { ...marks("dots", known.filter(i => isTest[i]), x, y), name: "test", tone: 1 },
  ];
  const errorsBy = (x, values) => {
    const series = [...dots(values, errors), marks("labels", worst, values, errors)];
    return { x, y: { label: "predicted − true" }, zero: true, series };
  };
  const [low, high] = extent([y, predicted]), log = low > 0 && high > 1000 * low;
  return [
    errorsBy({ label: `predicted ${name}`, log }, predicted),
    { x: { label: `true ${name}`, log }, y: { label: "predicted", log }, diagonal: true, series: dots(y, predicted) },
    ...leading.map(column => {
      const { name: label, levels, log, date } = data.inputs[column];
      return errorsBy({ label, levels, log, date }, inputs[column]);
    }),
  ];
}

function choose(target) {
  const detail = details.get(target);
  for (const choice of document.querySelectorAll("select.target")) choice.value = target;
  byId("errors").replaceChildren(...errorCharts(detail).map(chart));
  for (const id of ["gradients", "widths"])
    byId(id)?.replaceChildren(...(detail[id].length ? detail[id].map(chart) : ["The page has no such plots for this target."]));
  explorer?.show(detail);
}

function targetTable(table) {
  const order = [...data.table.order], more = byId("all-targets"), columns = [data.targets, ...data.table.columns];
  let most = order.length > 1.5 * FIRST_TARGETS ? FIRST_TARGETS : Infinity;
  const row = target => {
    const name = details.has(target) ? html("a", { href: "#explore" }, data.targets[target]) : data.targets[target];
    if (details.has(target)) name.onclick = () => choose(target);
    const values = data.table.columns.map(column => column[target]), grade = data.table.gradeWords[values.pop()];
    return html("tr", {}, ...[name, ...values.map(value => figure(value)), grade].map(cell => html("td", {}, cell)));
  };
  const fill = () => {
    table.tBodies[0].replaceChildren();
    filled(table.tBodies[0], {}, order.slice(0, most).map(row));
  };
  const heads = [...table.tHead.rows[0].cells], names = new Intl.Collator(undefined, { numeric: true });
  heads.forEach((head, column) => (head.onclick = () => {
    const was = head.getAttribute("aria-sort"), sign = (was ? was === "ascending" : column) ? -1 : 1, values = columns[column];
    for (const other of heads) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", sign < 0 ? "descending" : "ascending");
    order.sort((a, b) => (column ? isNaN(values[a]) - isNaN(values[b]) || sign * (values[a] - values[b]) : sign * names.compare(values[a], values[b])));
    fill();
  }));
  more.hidden = order.length <= most;
  more.onclick = () => {
    most = Infinity;
    more.hidden = true;
    fill();
  };
  fill();
}

function runCharts({ title, y, errors }) {
  const predicted = y.map((value, i) => value + errors[i]), { width } = data.field;
  if (width) {
    const range = extent([y, predicted]), largest = extent([errors.map(Math.abs)])[1];
    const pictures = [["true", y, range], ["predicted", predicted, range], ["predicted − true", errors, [-largest, largest]]];
    return pictures.map(([name, values, ends]) => picture(`${title}: ${name}`, values, width, ends));
  }
  const x = y.map((_, i) => i + 1), across = { label: "target's number" };
  const series = [{ mark: "line", name: "true", x, y }, { mark: "line", name: "predicted", tone: 1, x, y: predicted }];
  const misses = [{ mark: "line", x, y: errors }];
  const both = [{ title, y: { label: "" }, series }, { y: { label: "predicted − true" }, zero: true, series: misses }];
  return [html("div", {}, ...both.map(spec => chart({ x: across, ...spec })))];
}

for (const choice of document.querySelectorAll("select.target")) {
  filled(choice, {}, data.details.map(({ target }) => html("option", { value: target }, data.targets[target])));
  choice.onchange = () => choose(+choice.value);
}
for (const [id, charts] of Object.entries(data.charts)) byId(id)?.replaceChildren(...charts.map(chart));
if (data.matrix) byId("matrix").append(matrixPicture(data.matrixName, data.matrix, data.features));
if (data.table) targetTable(byId("targets"));
if (data.field) byId("runs").replaceChildren(...data.field.runs.flatMap(runCharts));
choose(data.details[0].target);
