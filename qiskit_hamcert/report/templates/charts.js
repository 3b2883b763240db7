"use strict";
// The page's charts. Each function draws one into an element.
const charts = (() => {
  // Okabe and Ito's colours, which readers with any colour vision can tell apart.
  const COLOURS = ["#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
  const SYMBOLS = ["circle", "square", "triangle-up", "cross", "triangle-down", "star"];
  const BAD = "#d55e00", NEUTRAL = "#6b6b6b", GRID = "#e9edf1";
  // Evidence far past the threshold would flatten the rest of its chart.
  const TOP = 1.3, JOB_ROW = -0.35;

  // Plotly reads tags, entities and TeX in every label.
  const plain = (text) => String(text).replace(/[&<>$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const clock = (time) => time.slice(0, 19).replace("T", " ");
  // Without its zone, Plotly shows a time as it stands, which is UTC.
  const at = (event) => event.time.slice(0, 23);
  const short = (number) => String(Number(number.toPrecision(4)));

  function draw(element, traces, { xaxis, yaxis, ...layout }) {
    // A finger on a chart must scroll the page.
    const isTouch = matchMedia("(pointer: coarse)").matches;
    return Plotly.newPlot(element, traces, {
      margin: { l: 8, r: 8, t: 8, b: 8 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#586270" },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      hovermode: "closest",
      dragmode: isTouch ? false : "zoom",
      xaxis: { type: "date", automargin: true, showgrid: false, linecolor: "#aeb6c1", ticks: "outside", tickcolor: "#aeb6c1", tickangle: 0, ...xaxis },
      yaxis: { automargin: true, gridcolor: GRID, zeroline: false, ticklabelstandoff: 4, ...yaxis },
      ...layout,
    }, { displayModeBar: false, responsive: true });
  }

  function span(events) {
    const times = events.map((event) => Date.parse(event.time));
    const [first, last] = [Math.min, Math.max].map((pick) => times.reduce((a, b) => pick(a, b)));
    const margin = Math.max(0.025 * (last - first), 3e3);
    return [first - margin, last + margin].map((time) => new Date(time).toISOString().slice(0, 23));
  }

  const level = (y, more) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, layer: "below",
    line: { color: NEUTRAL, width: 1, dash: "dash" }, ...more,
  });

  function timeline(element, watches, events) {
    const height = (block) => Math.min(block.cusum / block.threshold, TOP);
    const words = (block) => `${watches.length > 1 ? `${plain(block.label)}, block` : "Block"} ${block.block}` +
      `<br>${clock(block.time)}<br>CUSUM ${block.cusum.toFixed(1)} of ${block.threshold.toFixed(1)}`;
    const marks = (name, chosen, y, text, marker) => ({
      name, x: chosen.map(at), y: chosen.map(y), text: chosen.map(text), hoverinfo: "text", mode: "markers", marker,
    });
    const traces = watches.map(({ label, blocks }, index) => {
      // The evidence starts from zero after an alarm, so the line breaks there.
      const broken = blocks.flatMap((block) => (block.alarm ? [block, { ...block, isGap: true }] : [block]));
      const marker = { color: COLOURS[index % 6], symbol: SYMBOLS[index % 6], size: blocks.length > 150 ? 2 : 5 };
      const name = watches.length > 1 ? plain(label) : "Evidence";
      return { ...marks(name, broken, (block) => (block.isGap ? null : height(block)), words, marker), mode: "lines+markers", line: { width: 1.3 } };
    });
    const jobs = events.filter((event) => event.kind === "job");
    const job = (event) => `${plain(event.job)}<br>${clock(event.time)}`;
    traces.push(
      marks("Alarm", events.filter((event) => event.alarm), height, words, { color: BAD, symbol: "diamond", size: 11 }),
      marks("Your job", jobs.filter((event) => !event.suspect), () => JOB_ROW, job, { color: NEUTRAL, symbol: "square", size: 6 }),
      marks("Run again", jobs.filter((event) => event.suspect), () => JOB_ROW, job, { color: BAD, symbol: "x", size: 10 }),
    );
    return draw(element, traces, {
      showlegend: true,
      shapes: [level(1)],
      xaxis: { range: span(events) },
      yaxis: {
        range: [jobs.length ? JOB_ROW - 0.15 : -0.1, TOP + 0.15], fixedrange: true, showgrid: false,
        tickvals: [JOB_ROW, 0, 1], ticktext: ["jobs", "quiet", "alarm"],
      },
    });
  }

  // One wild error bar must not set the scale. The range holds the values and a usual bar.
  function range(values, errors, isNoise) {
    if (!values.length) return undefined;
    const sorted = (numbers) => [...numbers].sort((a, b) => a - b);
    const ranked = sorted(values), bar = 1.5 * (sorted(errors)[errors.length >> 1] ?? 0);
    const low = ranked[0] - bar;
    let high = ranked.at(-1) + bar;
    // A lifetime far beyond the delay is barely measured, and can come out as anything.
    if (isNoise) high = Math.min(high, 2 * ranked[Math.floor(0.8 * ranked.length)] + bar);
    const margin = 0.08 * (high - low) || 1;
    return [isNoise ? Math.max(low - margin, 0) : low - margin, high + margin];
  }

  function points(series, shown, indices, style) {
    const blocks = series.watch.blocks, isDense = blocks.length > 150;
    const errors = indices.map((index) => series.errors[index] / series.multiple);
    const y = indices.map((index) => shown(series.values[index]));
    return {
      x: indices.map((index) => at(blocks[index])), y, mode: "markers", hoverinfo: "text",
      text: indices.map((index, place) => `Block ${index + 1}<br>${clock(blocks[index].time)}<br>` +
        `${short(y[place])} ± ${Number(errors[place].toPrecision(2))} ${series.shownUnit}`),
      error_y: { array: errors, color: `${style.color}${isDense ? "40" : "a0"}`, thickness: 1, width: isDense ? 0 : 2 },
      marker: { size: isDense ? 2.5 : 4, ...style },
    };
  }

  // H0 as a staircase, in a band of epsilon either way.
  function expected(series, shown) {
    const blocks = series.watch.blocks, steps = [...series.h0, series.h0.at(-1)], [first, last] = span(blocks);
    const x = [first, ...series.h0.slice(1).map(([index]) => at(blocks[index])), last];
    const stairs = (shift, line, more) => ({
      x, y: steps.map(([, value]) => shown(value + shift)), mode: "lines", hoverinfo: "skip",
      line: { shape: "hv", ...line }, ...more,
    });
    const epsilon = series.watch.epsilon;
    return [
      stairs(-epsilon, { width: 0 }, { showlegend: false }),
      stairs(epsilon, { width: 0 }, { name: "H0 ± ε", fill: "tonexty", fillcolor: "rgba(107,107,107,0.11)" }),
      stairs(0, { width: 1.3, color: NEUTRAL }, { name: "H0" }),
    ];
  }

  // Some series of one quantity. Each entry has the series, a name, and the blocks of its alarms.
  function quantity(element, entries, hasLegend) {
    const traces = [], values = [], errors = [], isNoise = entries[0].series.start === null;
    entries.forEach(({ series, name, alarms }, place) => {
      const shown = (value) => (value - (series.isRelative ? series.start : 0)) / series.multiple;
      const open = new Set(series.unsettled), color = COLOURS[place % 6];
      const known = [...series.values.keys()].filter((index) => series.values[index] !== null && !open.has(index));
      const own = { ...points(series, shown, known, { color, symbol: SYMBOLS[place % 6] }), name: plain(name) };
      const guides = series.h0 ? expected(series, shown) : [];
      const alarmed = known.filter((index) => alarms.has(index + 1));
      traces.push(
        ...guides, own,
        { ...points(series, shown, series.unsettled, { color: NEUTRAL, symbol: "circle-open" }), name: "Not settled" },
        { ...points(series, shown, alarmed, { color: BAD, symbol: "diamond", size: 10 }), name: "Alarm" },
      );
      for (const trace of [own, ...guides]) trace.y.forEach((value) => values.push(value));
      own.error_y.array.forEach((error) => errors.push(error));
    });
    const unit = entries[0].series.shownUnit, times = span(entries.flatMap(({ series }) => series.watch.blocks));
    // Labels with seconds are wide.
    const labelWidth = Date.parse(times[1]) - Date.parse(times[0]) < 600e3 ? 95 : 60;
    return draw(element, traces, {
      showlegend: hasLegend,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      xaxis: { range: times, nticks: Math.min(Math.round(element.clientWidth / labelWidth), 8) },
      yaxis: { range: range(values, errors, isNoise), ...(isNoise ? {} : { title: { text: unit, standoff: 6, font: { size: 12 } } }) },
    });
  }

  function spending(element, events, budget) {
    let total = 0;
    const y = events.map((event) => (total += event.qpu_seconds ?? 0));
    // A distant budget would flatten the line, and the meter shows it anyway.
    const isNear = budget > 0 && budget < 10 * total;
    return draw(element, [{
      x: events.map(at), y, mode: events.length > 1 ? "lines" : "markers", fill: "tozeroy", fillcolor: "rgba(0,114,178,0.1)",
      line: { color: COLOURS[0], shape: "hv" }, hovertemplate: "%{y:,.1f} s<br>%{x}<extra></extra>",
    }], {
      shapes: isNear ? [level(budget, { label: { text: "budget", textposition: "start", yanchor: "bottom" } })] : [],
      xaxis: { range: span(events), nticks: 6 },
      yaxis: { title: { text: "QPU seconds", standoff: 6, font: { size: 12 } }, range: [0, 1.15 * Math.max(total, isNear ? budget : 0) || 1] },
    });
  }

  // The mark of a chart's nth series, for a caption.
  function swatch(place) {
    const mark = Object.assign(document.createElement("span"), { textContent: `${"●■▲✚▼★"[place % 6]} `, ariaHidden: "true" });
    mark.style.color = COLOURS[place % 6];
    return mark;
  }

  return { timeline, quantity, spending, swatch };
})();
