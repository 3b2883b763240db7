"use strict";
// The page's numbers as CSV files.
const csv = (() => {
  const MEASUREMENTS = ["block", "time", "quantity", "qubit", "other_qubit", "value", "error", "unit", "h0", "drift", "settled", "gate"];

  function cell(value) {
    if (value === null || value === undefined) return "";
    if (Array.isArray(value)) return cell(value.join(" "));
    if (typeof value !== "string") return String(value);
    // A spreadsheet would run such a text as a formula, even in quotes. An apostrophe stops that.
    const text = /^[\t\r\n]|^\s*[=+\-@＝＋－＠]/.test(value) ? `'${value}` : value;
    return /[",;\s]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  }

  const line = (cells) => `${cells.map(cell).join(",")}\r\n`;

  function history(events, columns) {
    return [line(["watch", ...columns]), ...events.map((event) => line([event.label, ...columns.map((name) => event[name])]))];
  }

  function linesOf(series) {
    const { watch, qubits, start } = series, open = new Set(series.unsettled), steps = new Map(series.h0 ?? []);
    let h0 = null;
    return series.values.map((value, index) => {
      h0 = steps.get(index) ?? h0;
      if (value === null) return "";
      const drift = start === null ? null : Number((value - start).toPrecision(6));
      return line([
        watch.label, watch.blocks[index].block, watch.blocks[index].time, series.name, qubits[0], qubits.slice(1),
        value, series.errors[index], series.unit, h0, drift, !open.has(index), series.gate,
      ]);
    }).join("");
  }

  function measurements(watches) {
    return [line(["watch", ...MEASUREMENTS]), ...watches.flatMap((watch) => watch.series.map(linesOf))];
  }

  function save(name, lines) {
    // The mark at the start tells Excel that the file is UTF-8.
    const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60e3);
  }

  return { history, measurements, save };
})();
