"use strict";
// A page on disk cannot ask for news, so it loads itself again, and keeps the reader's place.
const refresh = (() => {
  const KEY = `hamcert ${location.pathname}`, IDLE_MILLISECONDS = 10e3;
  const all = (selector) => [...document.querySelectorAll(selector)];
  // A summary ends in a count, which grows.
  const nameOf = (details) => details.firstElementChild.textContent.split("(")[0];

  // Some browsers deny storage to a file.
  function stored(action) {
    try { return action(sessionStorage); } catch { return null; }
  }

  const place = stored((storage) => JSON.parse(storage.getItem(KEY))) ?? {};
  stored((storage) => storage.removeItem(KEY));

  function keepPlace() {
    stored((storage) => storage.setItem(KEY, JSON.stringify({
      scroll: scrollY,
      map: all(".map").findIndex((map) => !map.hidden),
      open: all("section > details[open]").map(nameOf),
      unfolded: all(".unfolded").map((table) => table.id),
    })));
  }

  // Call it once the page has its final height.
  function start() {
    all("section > details").forEach((details) => { details.open = place.open?.includes(nameOf(details)) ?? false; });
    all("[data-unfold]").filter((button) => place.unfolded?.includes(button.dataset.unfold)).forEach((button) => button.click());
    if ("scroll" in place) scrollTo(0, place.scroll);
    addEventListener("pagehide", keepPlace);
    const seconds = Number(document.getElementById("running")?.dataset.refresh);
    if (!seconds) return;
    let due = Date.now() + 1e3 * seconds;
    for (const type of ["pointermove", "pointerdown", "keydown", "wheel"]) {
      addEventListener(type, () => { due = Math.max(due, Date.now() + IDLE_MILLISECONDS); }, { passive: true });
    }
    const timer = setInterval(() => {
      if (Date.now() < due || document.hidden) return;
      clearInterval(timer);
      location.reload();
    }, 1e3);
  }

  return { start, map: place.map };
})();
