"use strict";
// Unpacks the numbers, and answers clicks and keys. Users' text enters the page only as textContent.
(async () => {
  const byId = (id) => document.getElementById(id);
  const all = (selector, root = document) => [...root.querySelectorAll(selector)];
  const capital = (text) => text[0].toUpperCase() + text.slice(1);
  const nameOf = (key) => `${key.includes("-") ? "Coupler" : "Qubit"} ${key.replace("-", "–")}`;
  const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  function inWords(secondsAgo) {
    const span = Math.abs(secondsAgo);
    const [size, unit] = [[86400, "day"], [3600, "hour"]].find(([length]) => span >= 2 * length) ?? [60, "minute"];
    return capital(new Intl.RelativeTimeFormat("en").format(-Math.trunc(secondsAgo / size), unit));
  }

  // A killed watch writes nothing more, so only the reader's clock can tell that it is late.
  function showTimes() {
    const since = (fact) => (Date.now() - Date.parse(fact.querySelector("time").dateTime)) / 1e3;
    const isPast = (fact) => Boolean(fact) && since(fact) > Number(fact.dataset.seconds);
    const checked = byId("checked"), due = byId("due"), isOld = isPast(checked), isLate = isPast(due);
    // That clock may be behind the watch's, and then it tells nothing.
    if (checked) byId("age").textContent = since(checked) < -60 ? "" : since(checked) < 60 ? "Just now" : inWords(since(checked));
    if (due) {
      byId("wait").textContent = isLate ? `Was due ${inWords(since(due))}` : since(due) > -60 ? "Any moment" : inWords(since(due));
      byId("late").hidden = !isLate;
    }
    byId("old").hidden = !isOld;
    byId("warning").hidden = !(isOld || isLate);
    byId("status").classList.toggle("doubted", isOld || isLate);
    if (byId("status").matches(".good")) all(".sign")[0].textContent = isOld || isLate ? "?" : "✓";
  }

  async function unpack() {
    const bytes = Uint8Array.from(atob(byId("numbers").textContent), (sign) => sign.charCodeAt(0));
    const numbers = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
    numbers.watches.forEach((watch, index) => {
      watch.blocks = numbers.events.filter((event) => event.watch === index && event.kind === "block");
      for (const series of watch.series) series.watch = watch;
    });
    return numbers;
  }

  showTimes();
  setInterval(showTimes, 10e3);
  const { watches, events, columns } = await unpack();
  const maps = all(".map"), shownMap = () => maps.find((map) => !map.hidden);
  const isStacked = () => byId("detail").offsetLeft === shownMap().offsetLeft;
  const partOf = (map, key) => all("[data-part]", map).find((part) => part.dataset.part === key);

  function addFigure(parent, title, remarks) {
    const figure = add(parent, "figure"), caption = add(figure, "figcaption");
    add(caption, "b", { className: "typed", textContent: title });
    for (const textContent of remarks) add(caption, "span", { className: "quiet typed", textContent });
    return add(figure, "div", { className: "chart", role: "img", ariaLabel: `${title} over time` });
  }

  function termFigures(key, own, hasLabels) {
    const terms = own.filter((series) => series.start !== null && series.places.includes(key));
    terms.sort((a, b) => b.size - a.size);
    const isSmall = terms.length > 4;
    byId("terms").classList.toggle("small", isSmall);
    return terms.map((series, place) => {
      const qubits = series.qubits.join("-"), gate = series.gate.join("-");
      const where = qubits !== key ? ` of qubit ${qubits}` : series.gate.length === 2 && gate !== key ? ` in gate ${series.gate.join("–")}` : "";
      const title = capital(series.label) + where + (hasLabels ? `, ${series.watch.label}` : "");
      const alarms = new Map(series.watch.moves.filter(([, named]) => named.join("-") === qubits).map(([block, , isBack]) => [block, isBack]));
      const element = addFigure(byId("terms"), title, isSmall ? series.remarks : [series.remarks.join(" · ")]);
      return [element, [{ series, name: "Measured", alarms }], place === 0 && !isSmall];
    });
  }

  function healthFigures(key, own, hasLabels) {
    const qubits = key.split("-").map(Number);
    const noise = own.filter((series) => series.start === null && series.qubits.some((qubit) => qubits.includes(qubit)));
    return [...new Set(noise.map((series) => series.name))].map((name) => {
      const entries = noise.filter((series) => series.name === name).map((series) => ({
        series, alarms: new Map(),
        name: [series.qubits.join("-") !== key && nameOf(series.qubits.join("-")), hasLabels && series.watch.label].filter(Boolean).join(", "),
      }));
      const { label, shownUnit } = entries[0].series;
      const remarks = entries.map((entry) => [entry.name, ...entry.series.remarks].filter(Boolean).join(" · "));
      const element = addFigure(byId("health"), `${capital(label)} (${shownUnit})`, remarks);
      if (entries.length > 1) all(".quiet", element.parentElement).forEach((line, place) => line.prepend(charts.swatch(place)));
      return [element, entries, false];
    });
  }

  // On a narrow screen the map scrolls sideways.
  function reveal(part) {
    const frame = part.closest(".window"), own = part.getBoundingClientRect(), seen = frame.getBoundingClientRect();
    frame.previousElementSibling.hidden = frame.scrollWidth <= frame.clientWidth;
    if (own.left < seen.left || own.right > seen.right) frame.scrollLeft += (own.left + own.right - seen.left - seen.right) / 2;
  }

  function select(key) {
    const map = shownMap(), chosen = partOf(map, key);
    for (const part of all("[data-part]", map)) {
      part.setAttribute("aria-pressed", part === chosen);
      part.tabIndex = part === chosen ? 0 : -1;
    }
    byId("chosen").textContent = nameOf(key);
    byId("choice").value = key;
    reveal(chosen);
    all("#detail .chart").forEach((chart) => Plotly.purge(chart));
    byId("terms").replaceChildren();
    byId("health").replaceChildren();
    let members = map.dataset.members.split(",").map((index) => watches[index]);
    const hasLabels = members.length > 1;
    // A coupler's qubits are in other layers too, which say nothing of this gate.
    if (key.includes("-")) members = members.filter((watch) => watch.series.some((series) => series.places.includes(key)));
    const own = members.flatMap((watch) => watch.series);
    // Nor does the noise under a layer in which the coupler only has crosstalk.
    const players = members.filter((watch) => watch.series.some((series) => series.gate.join("-") === key));
    const noisy = players.length ? players : members;
    const figures = [...termFigures(key, own, hasLabels), ...healthFigures(key, noisy.flatMap((watch) => watch.series), noisy.length > 1)];
    const blind = key.split("-").filter((qubit) => members.some((watch) => watch.blind.includes(Number(qubit))));
    byId("remarks").textContent = [
      chosen.dataset.remarks,
      ...blind.map((qubit) => `Qubit ${qubit} is blind: the latest block could not have seen a drift of ε on it.`),
      figures.length ? "" : "There are no measurements to show.",
    ].join(" ").trim();
    // Only now has each figure its final width.
    for (const figure of figures) charts.quantity(...figure);
    byId("marks").replaceChildren(...charts.key(figures.filter(([, , hasLegend]) => !hasLegend).map(([element]) => element)));
  }

  function showMap(map, key) {
    maps.forEach((each) => { each.hidden = each !== map; });
    all("[data-map]").forEach((tab) => tab.setAttribute("aria-pressed", tab.dataset.map === map.dataset.letter));
    const keys = [...all(".qubit", map), ...all(".coupler", map)].map((part) => part.dataset.part);
    byId("choice").replaceChildren(...keys.map((each) => new Option(nameOf(each), each)));
    select(keys.includes(key) ? key : map.dataset.first);
  }

  // An address such as #g2-3 has a map's letter and the qubits. Where that map lacks them, another serves.
  function find(address) {
    const [, letter, key] = address.match(/^#([a-z])([\d-]*)$/) ?? [];
    const named = maps.find((map) => map.dataset.letter === letter);
    return [[named, shownMap(), ...maps].find((map) => map && partOf(map, key)) ?? (key ? undefined : named), key];
  }

  // The address keeps the choice, so that it outlasts a reload and can be passed on.
  function go(map, key) {
    if (map.hidden || !partOf(map, key)) showMap(map, key); else select(key);
    history.replaceState(null, "", `#${map.dataset.letter}${partOf(map, key) ? key : ""}`);
  }

  function leadTo(map, key) {
    partOf(map, key)?.focus({ preventScroll: true });
    byId(isStacked() && key ? "detail" : "where").scrollIntoView();
  }

  function follow(address) {
    const [map, key] = find(address);
    if (!map) return;
    go(map, key);
    leadTo(map, key);
  }

  function neighbour(part, [right, down]) {
    const distance = (other) => {
      const x = other.dataset.x - part.dataset.x, y = other.dataset.y - part.dataset.y;
      const ahead = x * right + y * down;
      return ahead > 1 ? ahead + 3 * Math.abs(x * down - y * right) : Infinity;
    };
    return all("[data-part]", shownMap()).reduce((best, other) => (distance(other) < distance(best) ? other : best), part);
  }

  document.addEventListener("click", (event) => {
    const target = event.target.closest("[data-part], .pill, [data-map], [data-unfold]");
    if (!target) return;
    event.preventDefault();
    const { part, map, unfold } = target.dataset;
    if (unfold) {
      byId(unfold).classList.add("unfolded");
      // The button goes, so the keyboard goes on from the rows that it has brought.
      if (document.activeElement === target) Object.assign(byId(unfold).querySelector(".later"), { tabIndex: -1 }).focus();
      target.remove();
    } else if (map) {
      // A qubit that nobody chose says less than the other map's largest drift.
      go(find(`#${map}`)[0], find(location.hash)[1]);
    } else if (part) {
      go(shownMap(), part);
      if (isStacked()) byId("detail").scrollIntoView();
    } else {
      follow(target.hash);
    }
  });
  document.addEventListener("keydown", (event) => {
    const isPlain = !(event.altKey || event.ctrlKey || event.metaKey);
    if (!isPlain || !event.target.dataset.part || !(event.key in ARROWS || ["Enter", " "].includes(event.key))) return;
    event.preventDefault();
    const next = event.key in ARROWS ? neighbour(event.target, ARROWS[event.key]) : event.target;
    go(shownMap(), next.dataset.part);
    next.focus();
  });
  for (const [name, lines] of [["measurements", () => csv.measurements(watches)], ["history", () => csv.history(events, columns)]]) {
    byId(`save-${name}`).addEventListener("click", () => csv.save(`${name}.csv`, lines()));
    byId(`save-${name}`).disabled = false;
  }

  async function drawOverviews() {
    if (byId("timeline")) await charts.timeline(byId("timeline"), watches, events, byId("timeline").matches(".crowded"));
    if (byId("spending")) await charts.spending(byId("spending"), events, Number(byId("spending").dataset.budget));
  }

  await drawOverviews();
  if (maps.length) {
    byId("choice").addEventListener("change", (event) => go(shownMap(), event.target.value));
    addEventListener("hashchange", () => follow(location.hash));
    const [map, key] = find(location.hash);
    showMap(map ?? maps[0], key);
    if (map && performance.getEntriesByType("navigation")[0]?.type !== "reload") leadTo(map, key);
  }
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    if (maps.length) select(byId("choice").value);
    drawOverviews();
  });
  refresh.start();
  document.body.dataset.ready = "true";
})();
