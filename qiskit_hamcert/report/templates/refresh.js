"use strict";
// A page on disk cannot ask for news, so it loads itself again, and keeps the reader's place.
// A watch that has stopped may resume, so this never ends.
const refresh = (() => {
  const KEY = `hamcert ${location.pathname}`, IDLE_MILLISECONDS = 10e3;
  const FOCUSABLE = "a, button, select, summary, [data-part]";
  const all = (selector) => [...document.querySelectorAll(selector)];
  // A summary may end in a count, which grows.
  const nameOf = (details) => details.id || details.firstElementChild.textContent.split("(")[0];

  // A name for a control that the next page will have too, though rows may have come before it.
  function addressOf(control) {
    if (control.matches("summary")) return nameOf(control.parentElement);
    const { part, unfold } = control.dataset, around = control.closest(".map, [id]");
    return [around.id || around.dataset.letter, part ?? unfold ?? control.getAttribute("href")].join(" ");
  }

  // Some browsers deny storage to a file.
  function stored(action) {
    try { return action(sessionStorage); } catch { return null; }
  }

  const place = stored((storage) => JSON.parse(storage.getItem(KEY))) ?? {};
  stored((storage) => storage.removeItem(KEY));

  function keepPlace() {
    const { activeElement } = document;
    stored((storage) => storage.setItem(KEY, JSON.stringify({
      scroll: scrollY,
      sideways: all(".window").map((each) => each.scrollLeft),
      focus: activeElement?.matches(FOCUSABLE) ? addressOf(activeElement) : null,
      open: all("details[open]").map(nameOf),
      unfolded: all(".unfolded").map((table) => table.id),
    })));
  }

  // Call it once the page has its final height.
  function start() {
    all("details").forEach((details) => { details.open = place.open?.includes(nameOf(details)) ?? false; });
    all("[data-unfold]").filter((button) => place.unfolded?.includes(button.dataset.unfold)).forEach((button) => button.click());
    if (place.focus) all(FOCUSABLE).find((control) => addressOf(control) === place.focus)?.focus({ preventScroll: true });
    if (place.sideways) all(".window").forEach((each, index) => { each.scrollLeft = place.sideways[index]; });
    if ("scroll" in place) scrollTo(0, place.scroll);
    addEventListener("pagehide", keepPlace);
    let due = Date.now() + 1e3 * document.querySelector("[data-refresh]").dataset.refresh;
    for (const type of ["pointermove", "pointerdown", "keydown", "wheel"]) {
      addEventListener(type, () => { due = Math.max(due, Date.now() + IDLE_MILLISECONDS); }, { passive: true });
    }
    const timer = setInterval(() => {
      if (Date.now() < due || document.hidden) return;
      clearInterval(timer);
      location.reload();
    }, 1e3);
  }

  return { start };
})();
