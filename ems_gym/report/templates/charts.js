"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const element = (id) => document.getElementById(id);
const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const FORESIGHT = { ...data.foresight, name: "foresight", colour: "#8a949e" };
// The maximum number of points per line. Longer ranges are averaged down to this many.
const MAX_POINTS = 1500;
const DAY_MS = 86400e3;

// Escape labels, because Plotly interprets a subset of HTML and its own template syntax in them.
const escapeLabel = (text) => text.replace(/[&<>%]/g, (c) => `&#${c.charCodeAt(0)};`);
const label = (name) => escapeLabel(name.length > 28 ? `${name.slice(0, 14)}…${name.slice(-13)}` : name);
const layout = (height, overrides) => ({
  height,
  margin: { l: 52, r: 10, t: 10, b: 40 },
  font: { family: "system-ui, sans-serif", size: 12 },
  legend: { orientation: "h", y: 1.01, yanchor: "bottom" },
  hovermode: "x unified",
  ...overrides,
});
const axis = (text, overrides) => ({ title: { text }, fixedrange: true, automargin: true, ...overrides });

// Draw each policy's score with its 95 % interval.
function drawRanking() {
  const scored = data.policies.filter((policy) => policy.score !== null);
  if (!scored.length) return;
  const points = scored.map((policy, rank) => ({
    x: [policy.score], y: [rank], mode: "markers", hoverinfo: "x", marker: { color: policy.colour, size: 10 },
    error_x: {
      array: [(policy.score_high ?? policy.score) - policy.score],
      arrayminus: [policy.score - (policy.score_low ?? policy.score)], symmetric: false, color: policy.colour,
    },
  }));
  const lowest = Math.min(0, ...scored.map((policy) => policy.score_low ?? policy.score));
  const highest = Math.max(1, ...scored.map((policy) => policy.score_high ?? policy.score));
  Plotly.newPlot("ranking", points, layout(70 + 28 * scored.length, {
    showlegend: false, hovermode: "closest",
    xaxis: axis("score, with 95 % interval", { range: [lowest - 0.02, highest + 0.02] }),
    yaxis: axis("", {
      range: [scored.length - 0.5, -0.5], zeroline: false,
      tickvals: scored.map((_, rank) => rank), ticktext: scored.map((policy) => label(policy.name)),
    }),
  }), CONFIG);
}

// Draw the cumulative and the monthly saving of each policy and of perfect foresight.
function drawSavings() {
  const all = [FORESIGHT, ...data.policies];
  const lines = all.map(({ name, colour, daily }) => {
    let total = 0;
    return { x: data.days, y: daily.map((saving) => (total += saving)), name: label(name), mode: "lines", line: { color: colour } };
  });
  Plotly.newPlot("cumulative", lines, layout(340, { xaxis: axis(""), yaxis: axis("saved so far", { hoverformat: ",.2f" }) }), CONFIG);
  const bars = all.map(({ name, colour, daily }) => {
    const months = new Map();
    data.days.forEach((day, index) => months.set(day.slice(0, 7), (months.get(day.slice(0, 7)) ?? 0) + daily[index]));
    return { type: "bar", x: [...months.keys()].map((month) => data.months[month].replace(" (", "<br>(")), y: [...months.values()], name: label(name), marker: { color: colour } };
  });
  Plotly.newPlot("monthly", bars, layout(340, { xaxis: axis("", { type: "category" }), yaxis: axis("saved", { hoverformat: ",.2f" }) }), CONFIG);
}

// Decode a series that `_compress_series` in page.py wrote, and cache the values.
async function decompress(packed) {
  if (!packed.values) {
    const bytes = Uint8Array.from(atob(packed.data), (c) => c.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    packed.values = Float32Array.from(new Int16Array(await new Response(stream).arrayBuffer()), (value) => value * packed.unit);
  }
  return packed.values;
}

// Times are the site's local time, encoded as if it were UTC, so that the reader's time zone has no effect.
const localTimeAt = (step) => 1000 * (data.first + step * data.step + data.offsets.findLast(([first]) => first <= step)[1]);
const formatTime = (time) => new Date(time).toISOString().slice(0, 19);
const parseTime = (text) => Date.parse(`${text.length > 10 ? text.replace(" ", "T") : `${text}T00:00`}Z`);

// Draw the zoomable step-by-step chart of load, PV, prices, meter power, battery power and stored energy.
async function drawSteps() {
  const count = (await decompress(data.series.load_kw)).length;
  const fullRange = [localTimeAt(0), localTimeAt(count)];
  let span = [fullRange[0], Math.min(fullRange[1], fullRange[0] + 3 * DAY_MS)];

  async function draw(requested) {
    const width = Math.min(requested[1] - requested[0], fullRange[1] - fullRange[0]);
    const from = Math.min(Math.max(requested[0], fullRange[0]), fullRange[1] - width);
    span = [from, from + width];
    const [first, end] = [span[0] - DAY_MS / 12, span[1] + DAY_MS / 12].map((time) =>
      Math.min(Math.max(Math.round((time - fullRange[0]) / 1000 / data.step), 0), count));
    const stride = Math.ceil((end - first) / MAX_POINTS);
    const starts = Array.from({ length: Math.ceil((end - first) / stride) }, (_, index) => first + index * stride);

    async function line(packed, name, colour, yaxis, { atEnd = false, ...overrides } = {}) {
      const values = await decompress(packed);
      const y = starts.map((start) => {
        const part = values.subarray(start, start + stride);
        return part.reduce((sum, value) => sum + value, 0) / part.length;
      });
      const x = starts.map((start) => formatTime(localTimeAt(start + (atEnd ? 1 : 0))));
      return { x, y, yaxis, name: label(name), legendgroup: name, mode: "lines", line: { color: colour, width: 1.4, shape: atEnd ? "linear" : "hv" }, ...overrides };
    }

    const shown = [FORESIGHT, data.policies[element("policy").selectedIndex]].filter(Boolean);
    const lines = await Promise.all([
      line(data.series.pv_kw, "PV", "#e6b400", "y5", { fill: "tozeroy" }),
      line(data.series.load_kw, "load", "#1d2733", "y5"),
      line(data.series.buy_price, "buy price", "#8c510a", "y4"),
      line(data.series.sell_price, "sell price", "#35978f", "y4"),
      ...shown.filter(({ meter }) => meter).map(({ meter, name, colour }) => line(meter, name, colour, "y3", { showlegend: false })),
      ...shown.map(({ power, name, colour }) => line(power, name, colour, "y2")),
      ...shown.map(({ energy, name, colour }) => line(energy, name, colour, "y", { atEnd: true, showlegend: false })),
    ]);
    await Plotly.react("steps", lines, layout(800, {
      hoversubplots: "axis",
      xaxis: { type: "date", range: span.map(formatTime) },
      yaxis: axis("stored kWh", { domain: [0, 0.17], hoverformat: ".2f" }),
      yaxis2: axis("battery kW", { domain: [0.2, 0.39], hoverformat: ".2f" }),
      yaxis3: axis("meter kW", { domain: [0.42, 0.61], hoverformat: ".2f" }),
      yaxis4: axis("price", { domain: [0.64, 0.77], hoverformat: ".3f" }),
      yaxis5: axis("kW", { domain: [0.8, 1], hoverformat: ".2f" }),
    }), CONFIG);
  }

  for (const policy of data.policies) element("policy").add(new Option(policy.name));
  await draw(span);
  element("policy").onchange = () => draw(span);
  element("earlier").onclick = () => draw([2 * span[0] - span[1], span[0]]);
  element("later").onclick = () => draw([span[1], 2 * span[1] - span[0]]);
  element("all").onclick = () => draw(fullRange);
  element("steps").on("plotly_relayout", (change) => {
    if (change["xaxis.range[0]"] && change["xaxis.range[1]"]) draw([parseTime(change["xaxis.range[0]"]), parseTime(change["xaxis.range[1]"])]);
  });
}

drawRanking();
drawSavings();
drawSteps();
