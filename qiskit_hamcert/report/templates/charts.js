"use strict";
// The page's charts. Each function draws one into an element.
const charts = (() => {
  // The style sheet holds the colours of the reader's theme.
  const tone = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  // Okabe and Ito's colours, which readers with any colour vision can tell apart.
  const colour = (place) => [tone("good"), "#009e73", "#cc79a7", "#e69f00", "#56b4e9", tone("ink")][place % 6];
  const SYMBOLS = ["circle", "square", "triangle-up", "cross", "triangle-down", "star"];
  // Evidence far past the threshold would flatten the rest of its chart.
  const TOP = 1.3;
  // After a term's latest block there is room to show the range that holds now.
  const AHEAD = 0.06;
  // For charts too small for a legend: each kind of mark, its sign, its colour and what it means.
  const MARKS = [
    ["At least", "△", "good", "at least this: too long for one block to resolve"],
    ["Not measured", "×", "bad", "not measured"],
    ["Not settled", "×", "bad", "not settled"],
    ["Alarm", "◆", "bad", "alarm"],
    ["Back", "◇", "restless", "alarm, back near its first value"],
    ["H0", "—", "quiet", "H0"],
    ["Usual range", "▬", "edge", "usual range"],
    ["H0 ± ε", "▬", "edge", "H0 ± ε"],
  ];

  // Plotly reads tags, entities and TeX in every label.
  const plain = (text) => String(text).replace(/[&<>$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const clock = (time) => time.slice(0, 19).replace("T", " ");
  // Without its zone, Plotly shows a time as it stands, which is UTC.
  const at = (event) => event.time.slice(0, 23);
  const short = (number) => String(Number(number.toPrecision(4)));

  function draw(element, traces, { xaxis, yaxis, ...layout }) {
    // A finger on a chart must scroll the page.
    const isTouch = matchMedia("(pointer: coarse)").matches;
    // Labels with seconds are wide.
    const labelWidth = Date.parse(xaxis.range[1]) - Date.parse(xaxis.range[0]) < 600e3 ? 95 : 60;
    const nticks = Math.min(Math.round(element.clientWidth / labelWidth), 8);
    return Plotly.newPlot(element, traces, {
      margin: { l: 8, r: 8, t: 8, b: 8 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: tone("quiet") },
      paper_bgcolor: tone("card"),
      plot_bgcolor: "rgba(0,0,0,0)",
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      hovermode: "closest",
      dragmode: isTouch ? false : "zoom",
      xaxis: { type: "date", automargin: true, showgrid: false, linecolor: tone("edge"), ticks: "outside", tickcolor: tone("edge"), tickangle: 0, nticks, ...xaxis },
      yaxis: { automargin: true, gridcolor: tone("line"), zeroline: false, ticklabelstandoff: 4, ...yaxis },
      ...layout,
    }, { displayModeBar: false, responsive: true });
  }

  function span(events, share = 0.025) {
    const times = events.map((event) => Date.parse(event.time));
    const [first, last] = [Math.min, Math.max].map((pick) => times.reduce((a, b) => pick(a, b)));
    const margin = Math.max(share * (last - first), 3e3);
    return [first - margin, last + margin].map((time) => new Date(time).toISOString().slice(0, 23));
  }

  const level = (y, more) => ({
    type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, layer: "below",
    line: { color: tone("quiet"), width: 1, dash: "dash" }, ...more,
  });

  // The evidence after each block. With many alarms it would be a thicket, so their qubits are shown.
  function timeline(element, watches, events, isCrowded) {
    const height = (block) => Math.min(block.cusum / block.threshold, TOP);
    const title = (block) => `Block ${block.block}${watches.length > 1 ? `, ${plain(block.label)}` : ""}<br>${clock(block.time)}`;
    const words = (block) => `${title(block)}<br>CUSUM ${block.cusum.toFixed(1)} of ${block.threshold.toFixed(1)}`;
    const marks = (name, chosen, y, text, marker) => ({
      name, x: chosen.map(at), y: chosen.map(y), text: chosen.map(text), hoverinfo: "text", mode: "markers", marker,
    });
    const traces = watches.map(({ label, blocks }, index) => {
      const marker = { color: colour(index), symbol: SYMBOLS[index % 6], size: blocks.length > 150 && !isCrowded ? 2 : 5 };
      if (isCrowded) {
        const named = blocks.flatMap((block) => (block.drifted_qubits ?? []).map((qubit) => ({ ...block, qubit })));
        return marks(watches.length > 1 ? `Alarm, ${plain(label)}` : "Alarm", named, (each) => each.qubit, (each) => `Qubit ${each.qubit}<br>${title(each)}`, marker);
      }
      // The chart that alarmed starts again from zero, so the line breaks there.
      const broken = blocks.flatMap((block) => (block.alarm ? [block, { ...block, isGap: true }] : [block]));
      const name = watches.length > 1 ? plain(label) : "Evidence";
      return { ...marks(name, broken, (block) => (block.isGap ? null : height(block)), words, marker), mode: "lines+markers", line: { width: 1.3 } };
    });
    if (!isCrowded) traces.push(marks("Alarm", events.filter((event) => event.alarm), height, words, { color: tone("bad"), symbol: "diamond", size: 11 }));
    const jobs = events.filter((event) => event.kind === "job"), size = jobs.length > 100 ? 0.5 : 1;
    const job = (event) => `${plain(event.job)}<br>${clock(event.time)}`;
    traces.push(
      { ...marks("Your job", jobs.filter((event) => !event.rerun), () => 0, job, { color: tone("quiet"), symbol: "square", size: 6 * size }), yaxis: "y2" },
      { ...marks("Run again", jobs.filter((event) => event.rerun), () => 0, job, { color: tone("bad"), symbol: "x", size: 10 * size }), yaxis: "y2" },
    );
    const evidence = { range: [-0.1, TOP + 0.15], fixedrange: true, showgrid: false, tickvals: [0, 1], ticktext: ["quiet", "alarm"] };
    const highest = events.reduce((most, event) => Math.max(most, ...(event.drifted_qubits ?? [])), 1);
    const qubits = { title: { text: "qubit", standoff: 6, font: { size: 12 } }, range: [-0.05 * highest, 1.05 * highest], ...(highest < 8 && { dtick: 1 }) };
    return draw(element, traces, {
      showlegend: true,
      shapes: isCrowded ? [] : [level(1)],
      xaxis: { range: span(events), anchor: jobs.length ? "y2" : "y" },
      yaxis: { ...(isCrowded ? qubits : evidence), domain: [jobs.length ? 0.24 : 0, 1] },
      yaxis2: { domain: [0, 0.16], range: [-1, 1], fixedrange: true, showgrid: false, zeroline: false, tickvals: [0], ticktext: ["jobs"], visible: jobs.length > 0, automargin: true },
    });
  }

  // The range holds every value and a usual bar. One wild bar must not set the scale.
  function range(values, errors, isNoise) {
    if (!values.length) return undefined;
    const sorted = (numbers) => [...numbers].sort((a, b) => a - b);
    const ranked = sorted(values), bar = 1.5 * (sorted(errors)[errors.length >> 1] ?? 0);
    const low = ranked[0] - bar, high = ranked.at(-1) + bar, margin = 0.08 * (high - low) || 1;
    return [isNoise ? Math.max(low - margin, 0) : low - margin, high + margin];
  }

  const when = (block) => `Block ${block.block}<br>${clock(block.time)}`;

  function points(series, shown, indices, style) {
    const blocks = series.watch.blocks, isDense = blocks.length > 150;
    const errors = indices.map((index) => series.errors[index] / series.multiple);
    const y = indices.map((index) => shown(series.values[index]));
    return {
      x: indices.map((index) => at(blocks[index])), y, mode: "markers", hoverinfo: "text", cliponaxis: false,
      text: indices.map((index, place) => `${when(blocks[index])}<br>${short(y[place])} ± ${Number(errors[place].toPrecision(2))} ${series.shownUnit}`),
      error_y: { array: errors, color: `${style.color}${isDense ? "40" : "a0"}`, thickness: 1, width: isDense ? 0 : 2 },
      marker: { size: isDense ? 2.5 : 4, ...style },
    };
  }

  // A lifetime that a block was too short to show is no reading. It has only a lower bound.
  function bounds(series, color) {
    const blocks = series.unsettled.map((index) => series.watch.blocks[index]);
    const y = series.least.map((least) => least / series.multiple);
    return {
      name: "At least", x: blocks.map(at), y, mode: "markers", hoverinfo: "text",
      text: blocks.map((block, place) => `${when(block)}<br>over ${Number(y[place].toPrecision(2))} ${series.shownUnit}`),
      marker: { color, symbol: "triangle-up-open", size: series.watch.blocks.length > 150 ? 3 : 6 },
    };
  }

  // Blocks that gave no value are marked along the foot of the chart, so that no gap goes unseen.
  function gaps(series) {
    const open = new Set(series.least ? [] : series.unsettled);
    const blocks = series.watch.blocks.filter((_, index) => series.values[index] === null || open.has(index));
    const name = series.start === null ? "Not measured" : "Not settled";
    return {
      name, x: blocks.map(at), y: blocks.map(() => 0.04), yaxis: "y2", mode: "markers", hoverinfo: "text",
      text: blocks.map((block) => `${when(block)}<br>${name}`), marker: { color: tone("bad"), symbol: "x-thin-open", size: 6 },
    };
  }

  // H0 as a staircase, in a band: the usual range if that is learned, or else epsilon either way.
  // Each stair begins at a block and holds for the next, so the last one is what the caption gives.
  function expected(series, shown) {
    const { blocks, epsilon } = series.watch, steps = new Map(series.h0), [first, last] = span(blocks, AHEAD);
    let h0 = series.h0[0][1];
    const levels = [...blocks.map((_, index) => (h0 = steps.get(index) ?? h0)), series.nextH0 ?? h0];
    const stairs = (values, line, more) => {
      const y = values.map(shown);
      return { x: [first, ...blocks.map(at), last], y: [...y, y.at(-1)], mode: "lines", hoverinfo: "skip", line: { shape: "hv", ...line }, ...more };
    };
    // The first block comes before any range, and one that learned none leaves the width as it was.
    // Where H0 moved after a block, the range went with it.
    const learned = (sign) => {
      let width = 0, middle = levels[0];
      return [middle, ...blocks.map((_, index) => {
        const [low, high] = series.ranges.map((ends) => ends[index]);
        if (low !== null) [width, middle] = [(high - low) / 2, levels[index] + (low + high) / 2];
        if (Math.abs(levels[index + 1] - levels[index]) > 1e-3 * epsilon) middle = levels[index + 1];
        return middle + sign * width;
      })];
    };
    const [low, high] = [-1, 1].map((sign) => (series.ranges ? learned(sign) : levels.map((level) => level + sign * epsilon)));
    return [
      stairs(low, { width: 0 }, { isBand: true, showlegend: false }),
      stairs(high, { width: 0 }, { isBand: true, name: series.ranges ? "Usual range" : "H0 ± ε", fill: "tonexty", fillcolor: "rgba(128,128,128,0.2)" }),
      stairs(levels, { width: 1.3, color: tone("quiet") }, { name: "H0" }),
    ];
  }

  // Some series of one quantity. Each entry has the series, a name, and by block whether an alarm was a return.
  function quantity(element, entries, hasLegend) {
    const traces = [], values = [], errors = [], isNoise = entries[0].series.start === null;
    entries.forEach(({ series, name, alarms }, place) => {
      const shown = (value) => (value - (series.isRelative ? series.start : 0)) / series.multiple;
      const open = new Set(series.unsettled), color = colour(place);
      const known = [...series.values.keys()].filter((index) => series.values[index] !== null && !open.has(index));
      const own = { ...points(series, shown, known, { color, symbol: SYMBOLS[place % 6] }), name: plain(name) };
      const guides = series.h0 ? expected(series, shown) : series.least ? [bounds(series, color)] : [];
      const alarmed = (isBack) => known.filter((index) => alarms.get(series.watch.blocks[index].block) === isBack);
      traces.push(
        ...guides, own, gaps(series),
        { ...points(series, shown, alarmed(false), { color: tone("bad"), symbol: "diamond", size: 10 }), name: "Alarm" },
        { ...points(series, shown, alarmed(true), { color: tone("restless"), symbol: "diamond-open", size: 10, line: { width: 2 } }), name: "Back" },
      );
      // A range that was briefly wide must not flatten the readings, so only the latest counts.
      for (const trace of [own, ...guides]) (trace.isBand ? trace.y.slice(-1) : trace.y).forEach((value) => values.push(value));
      own.error_y.array.forEach((error) => errors.push(error));
    });
    const unit = entries[0].series.shownUnit, times = span(entries.flatMap(({ series }) => series.watch.blocks), isNoise ? undefined : AHEAD);
    return draw(element, traces, {
      showlegend: hasLegend,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
      xaxis: { range: times },
      yaxis: { range: range(values, errors, isNoise), ...(isNoise ? {} : { title: { text: unit, standoff: 6, font: { size: 12 } } }) },
      yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    });
  }

  function spending(element, rows, budget) {
    const events = [...rows].sort((a, b) => Date.parse(a.time) - Date.parse(b.time));
    let total = 0;
    const y = events.map((event) => (total += event.qpu_seconds ?? 0));
    // A distant budget would flatten the line, and the meter shows it anyway.
    const isNear = budget > 0 && budget < 10 * total;
    return draw(element, [{
      x: events.map(at), y, mode: events.length > 1 ? "lines" : "markers", fill: "tozeroy", fillcolor: "rgba(0,114,178,0.1)",
      line: { color: colour(0), shape: "hv" }, hovertemplate: "%{y:,.1f} s<br>%{x}<extra></extra>",
    }], {
      shapes: isNear ? [level(budget, { label: { text: "budget", textposition: "start", yanchor: "bottom" } })] : [],
      xaxis: { range: span(events) },
      yaxis: { title: { text: "QPU seconds", standoff: 6, font: { size: 12 } }, range: [0, 1.15 * Math.max(total, isNear ? budget : 0) || 1] },
    });
  }

  function sign(text, color) {
    const mark = Object.assign(document.createElement("span"), { textContent: `${text} `, ariaHidden: "true" });
    mark.style.color = color;
    return mark;
  }

  // The mark of a chart's nth series, for a caption.
  const swatch = (place) => sign("●■▲✚▼★"[place % 6], colour(place));

  // The key to the marks that some charts have.
  function key(elements) {
    const drawn = new Set(elements.flatMap((element) => element.data).filter((trace) => trace.y.length).map((trace) => trace.name));
    const entries = [["", "●", "good", "measured, with its error"], ...MARKS.filter(([name]) => drawn.has(name))];
    return entries.filter(() => elements.length).map(([, text, color, meaning]) => {
      const entry = document.createElement("span");
      entry.append(sign(text, tone(color)), meaning);
      return entry;
    });
  }

  return { timeline, quantity, spending, swatch, key };
})();
