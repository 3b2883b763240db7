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

  function showAge() {
    const checked = byId("checked");
    if (!checked) return;
    const seconds = (Date.now() - Date.parse(checked.querySelector("time").dateTime)) / 1e3;
    const [size, unit] = [[86400, "day"], [3600, "hour"]].find(([length]) => seconds >= 2 * length) ?? [60, "minute"];
    // The reader's clock may be behind the watch's, and then it tells nothing.
    byId("age").textContent = seconds < -60 ? "" : seconds < 60 ? "Just now"
      : new Intl.RelativeTimeFormat("en").format(-Math.floor(seconds / size), unit);
    const isOverdue = seconds > Number(checked.dataset.overdue);
    byId("overdue").hidden = !isOverdue;
    byId("status").classList.toggle("overdue", isOverdue);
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

  showAge();
  setInterval(showAge, 30e3);
  const { watches, events, columns } = await unpack();
  const maps = all(".map"), shownMap = () => maps.find((map) => !map.hidden);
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
      const alarms = new Set(series.watch.moves.filter(([, named]) => named.join("-") === qubits).map(([block]) => block));
      const element = addFigure(byId("terms"), title, isSmall ? series.remarks : [series.remarks.join(" · ")]);
      return [element, [{ series, name: "Measured", alarms }], place === 0 && !isSmall];
    });
  }

  function healthFigures(key, own, hasLabels) {
    const qubits = key.split("-").map(Number);
    const noise = own.filter((series) => series.start === null && series.qubits.some((qubit) => qubits.includes(qubit)));
    return [...new Set(noise.map((series) => series.name))].map((name) => {
      const entries = noise.filter((series) => series.name === name).map((series) => ({
        series, alarms: new Set(),
        name: [series.qubits.join("-") !== key && nameOf(series.qubits.join("-")), hasLabels && series.watch.label].filter(Boolean).join(", "),
      }));
      const { label, shownUnit } = entries[0].series;
      const remarks = entries.map((entry) => [entry.name, ...entry.series.remarks].filter(Boolean).join(" · "));
      const element = addFigure(byId("health"), `${capital(label)} (${shownUnit})`, remarks);
      if (entries.length > 1) all(".quiet", element.parentElement).forEach((line, place) => line.prepend(charts.swatch(place)));
      return [element, entries, false];
    });
  }

  function select(key) {
    const map = shownMap(), chosen = partOf(map, key);
    for (const part of all("[data-part]", map)) {
      part.setAttribute("aria-pressed", part === chosen);
      part.tabIndex = part === chosen ? 0 : -1;
    }
    byId("chosen").textContent = nameOf(key);
    byId("choice").value = key;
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
    const alarms = Number(chosen.dataset.alarms);
    const blind = key.split("-").filter((qubit) => members.some((watch) => watch.blind.includes(Number(qubit))));
    byId("remarks").textContent = [
      ...blind.map((qubit) => `Qubit ${qubit} is blind: the latest block could not have seen a drift of ε on it.`),
      chosen.classList.contains("restless") ? "It is restless: it wanders by more than ε, and only what leaves its usual range raises an alarm." : "",
      alarms ? `It moved in ${alarms} alarm${alarms > 1 ? "s" : ""}.` : "",
      figures.length ? "" : "There are no measurements to show.",
    ].join(" ").trim();
    // Only now has each figure its final width.
    for (const figure of figures) charts.quantity(...figure);
  }

  function showMap(map, key) {
    maps.forEach((each) => { each.hidden = each !== map; });
    all("[data-map]").forEach((tab) => tab.setAttribute("aria-pressed", maps[tab.dataset.map] === map));
    const keys = [...all(".qubit", map), ...all(".coupler", map)].map((part) => part.dataset.part);
    byId("choice").replaceChildren(...keys.map((each) => new Option(nameOf(each), each)));
    select(keys.includes(key) ? key : map.dataset.first);
  }

  // The address keeps the choice, so that it outlasts a reload.
  function go(key, index) {
    const map = [maps[index], shownMap(), ...maps].find((each) => each && partOf(each, key));
    if (!map) return false;
    if (map.hidden) showMap(map, key); else select(key);
    history.replaceState(null, "", `#q${key}`);
    return true;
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
    const target = event.target.closest("[data-part], [data-go], [data-map], [data-unfold]");
    if (!target) return;
    event.preventDefault();
    const { part, go: linked, on, map, unfold } = target.dataset;
    if (unfold) {
      byId(unfold).classList.add("unfolded");
      target.remove();
    } else if (map) {
      // A qubit that nobody chose says less than the other map's largest drift.
      showMap(maps[map], location.hash.slice(2));
    } else if (go(part ?? linked, on)) {
      const isStacked = byId("detail").offsetLeft === shownMap().offsetLeft;
      if (linked) partOf(shownMap(), linked).focus({ preventScroll: true });
      if (isStacked || linked) byId(isStacked ? "detail" : "where").scrollIntoView();
    }
  });
  document.addEventListener("keydown", (event) => {
    const isPlain = !(event.altKey || event.ctrlKey || event.metaKey);
    if (!isPlain || !event.target.dataset.part || !(event.key in ARROWS || ["Enter", " "].includes(event.key))) return;
    event.preventDefault();
    const next = event.key in ARROWS ? neighbour(event.target, ARROWS[event.key]) : event.target;
    go(next.dataset.part);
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
    byId("choice").addEventListener("change", (event) => go(event.target.value));
    addEventListener("hashchange", () => go(location.hash.slice(2)));
    const key = location.hash.slice(2);
    const kept = maps[refresh.map];
    showMap([kept, ...maps].find((map) => map && partOf(map, key)) ?? kept ?? maps[0], key);
  }
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    if (maps.length) select(byId("choice").value);
    drawOverviews();
  });
  refresh.start();
  document.body.dataset.ready = "true";
})();
