"""Start the installed `sanpf serve` on an example, and read its answer off the editor's page."""

import os
import shutil
import subprocess

from playwright.sync_api import sync_playwright

command = shutil.which("sanpf")
subprocess.run([command, "examples", "jackson.json"], check=True, stdout=subprocess.DEVNULL)
server = subprocess.Popen(
    [command, "serve", "jackson.json", "--port", "0", "--no-browser"],
    stdout=subprocess.PIPE,
    text=True,
    env=os.environ | {"PATH": os.path.dirname(command)},
)
try:
    address = server.stdout.readline().split()[-1]
    with sync_playwright() as playwright:
        offline = [
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-quic",
        ]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=offline)
        page, missing = browser.new_page(), []
        page.on("response", lambda answer: answer.ok or missing.append(answer.url))
        page.goto(address)
        # The load of S3 is 1.23 / 2.
        page.get_by_role("cell", name="0.615", exact=True).wait_for(timeout=120_000)
        assert missing == []
        print("The editor says:", page.locator("#verdict strong").inner_text())
finally:
    server.terminate()
    server.wait()
