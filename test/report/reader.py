"""Reads a page as a user would."""

import csv
import html
import io
import re

#: A name that would be markup in HTML, in a script, in Jinja, in Plotly, in TeX and in CSV.
MARKUP = "<b>a</b></script><img src=x> &amp; {{ 7*7 }} %{y} $\\frac$,  \"é'"
ROTATION = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
#: The details of a made-up block in which qubit 1 is restless.
WIDE = {"ranges": ((-1250, 1250), (-9e3, 9e3), *[(-1250, 1250)] * 3), "restless": (1,)}


def text_of(path):
    """The words of a page before any script has run."""
    body = path.read_text(encoding="utf-8").split("<body>")[1].split("<script")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", body)).split())


class Reader:
    def __init__(self, browser, path, width=1366, **options):
        self.context = browser.new_context(viewport={"width": width, "height": 800}, **options)
        self.page, self.complaints, self.requests = self.context.new_page(), [], set()
        self.page.set_default_timeout(120_000)
        self.page.on("console", lambda message: self.complaints.append(message.text))
        self.page.on("pageerror", lambda error: self.complaints.append(error.stack))
        self.context.on("request", lambda request: self.requests.add(request.url.split("#")[0]))
        self.url = path.as_uri()
        self.page.goto(self.url)
        self.wait()

    def refresh(self):
        """Let the page load itself again. The page's clock must have been installed."""
        with self.page.expect_navigation():
            self.page.clock.fast_forward("02:15")
        self.wait()

    def wait(self):
        assert not self.complaints, self.complaints
        self.page.wait_for_selector("body[data-ready]")

    def close(self):
        self.context.close()
        assert not self.complaints, self.complaints
        assert {url for url in self.requests if not url.startswith(("blob:", "about:"))} == {
            self.url
        }, self.requests

    def text(self, selector):
        return self.page.inner_text(selector)

    def texts(self, selector):
        return self.page.locator(selector).all_text_contents()

    def part(self, *qubits):
        return self.page.locator(f'.map:visible [data-part="{"-".join(map(str, qubits))}"]')

    def click(self, *qubits):
        """Press the mouse where a qubit or coupler is drawn."""
        self.page.locator(".map:visible svg").scroll_into_view_if_needed()
        self.page.mouse.click(*self.centre(*qubits))

    def centre(self, *qubits):
        return self.part(*qubits).evaluate(_CENTRE)

    def colour(self, *qubits):
        style = "fill" if len(qubits) == 1 else "stroke"
        found = self.part(*qubits).locator(".fill").evaluate(f"e => getComputedStyle(e).{style}")
        return tuple(map(int, re.findall(r"\d+", found)))

    def figure(self, title):
        return self.page.locator("figure", has_text=re.compile(f"^{re.escape(title)}"))

    def caption(self, title):
        return self.figure(title).locator("figcaption").inner_text()

    def marks(self, title):
        """The heights of each named trace in a figure, and the range of its axis."""
        chart = self.figure(title).locator(".chart")
        traces, axis = chart.evaluate("chart => [chart.data, chart.layout.yaxis.range]")
        return {trace.get("name"): trace["y"] for trace in traces}, axis

    def plotted(self, title):
        """The values and error bars of each series in the figure whose caption starts so."""
        traces = self.figure(title).locator(".chart").evaluate("chart => chart.data")
        own = [t for t in traces if "error_y" in t and t["name"] not in ("Alarm", "Back")]
        return [(trace["y"], trace["error_y"]["array"]) for trace in own]

    def saved(self, name):
        with self.page.expect_download() as download:
            self.page.click(f"#save-{name}")
        text = download.value.path().read_bytes().decode("utf-8-sig")
        return list(csv.DictReader(io.StringIO(text, newline="")))


_CENTRE = """part => {
  const point = new DOMPoint(+part.dataset.x, +part.dataset.y);
  const { x, y } = point.matrixTransform(part.ownerSVGElement.getScreenCTM());
  return [x, y];
}"""
