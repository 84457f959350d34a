"""The editor as a user works it: by mouse and keys, reading what the page shows."""

import json

PATIENCE = 60_000  # milliseconds, for a first solve on a busy machine


class Editor:
    def __init__(self, page):
        self.page, self.mishaps, self.visited = page, [], set()
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: self.mishaps.append(error.stack))
        page.on("request", self._watch)

    def _watch(self, request):
        if not request.url.startswith(("http://127.0.0.1:", "blob:")):
            self.mishaps.append(request.url)

    def visit(self, server):
        self.visited.add(server.url)
        self.page.goto(f"{server.url}/#token={server.token}")
        self.button("Queue").wait_for()
        return self

    def drawn(self):
        self.page.evaluate("new Promise(requestAnimationFrame)")

    def settled(self):
        """Wait for the answers to the model as it stands."""
        self.drawn()
        self.page.wait_for_selector("body[aria-busy=false]:not(:has(progress))")
        if self.button("Solve").count():  # a busy machine has passed the limit for edits
            self.button("Solve").click()
            self.settled()

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def choose(self, label):
        self.page.locator("[role=menuitem]", has=self.page.get_by_text(label, exact=True)).click()
        self.drawn()

    def node(self, name):
        return self.page.locator(f"[data-node={json.dumps(name)}]")

    def names(self):
        self.drawn()
        return self.page.locator(".node").evaluate_all("all => all.map(n => n.dataset.node)")

    def select(self, name):
        self.node(name).locator(".caption").click()
        self.drawn()

    def field(self, label):
        return self.page.get_by_label(label, exact=True).last

    def enter(self, label, text):
        self.field(label).fill(str(text))
        self.page.keyboard.press("Enter")
        self.drawn()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.drawn()

    def drag(self, source, target):
        """From the middle of one element to that of another, or to a point of the window."""
        self.drawn()
        self.page.mouse.move(*middle(source))
        self.page.mouse.down()
        self.page.mouse.move(*(target if isinstance(target, tuple) else middle(target)), steps=2)
        self.page.mouse.up()
        self.drawn()

    def add(self, kind, name, at, **fields):
        self.drag(self.button(kind), at)
        for label, value in {"name": name, **fields}.items():
            self.enter(label, value)

    def wire(self, source, target):
        self.drag(self.node(source).locator("[data-output]").first, self.node(target))

    def connect(self, source, target, probability=None):
        self.wire(source, target)
        if probability is not None:
            self.enter("probability", probability)

    def tab(self, name):
        self.page.get_by_role("tab", name=name).click()
        self.settled()

    def verdict(self):
        self.settled()
        return self.page.locator("#verdict strong").inner_text()

    def table(self, caption):
        """Its cells by row and column, as numbers where they are."""
        self.settled()
        table = self.page.get_by_role("table", name=caption, exact=True)
        (_, *heads), *rows = table.evaluate(
            "table => [...table.rows].map(row => [...row.cells].map(cell => cell.textContent))"
        )
        return {name: dict(zip(heads, map(number, row), strict=True)) for name, *row in rows}

    def column(self, caption, head):
        return {name: row[head] for name, row in self.table(caption).items()}

    def download(self, *clicks):
        with self.page.expect_download() as caught:
            self.button(clicks[0]).click()
            for label in clicks[1:]:
                self.choose(label)
        return caught.value.path().read_text(encoding="utf-8")

    def saved(self):
        return json.loads(self.download("Save"))

    def open(self, name, text):
        content = text if isinstance(text, bytes) else text.encode()
        self.button("Open").first.click()
        with self.page.expect_file_chooser() as caught:
            self.choose("A file…")
        with self.page.expect_response("**/api/open"):
            caught.value.set_files({"name": name, "mimeType": "text/plain", "buffer": content})
        self.page.wait_for_selector("#canvas:focus .node, dialog .problem")

    def load(self, **parts):
        self.open("model.json", json.dumps({"format": "sanpf", "version": 1, **parts}))

    def example(self, name):
        self.button("Examples").click()
        self.choose(name)
        self.page.locator("#toolbar .title", has_text=name.rpartition(".")[0]).wait_for()


def middle(element):
    box = element.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def number(text):
    try:
        return float(text)
    except ValueError:
        return text
