"""Open a page in headless Chromium, and run a script in it."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--window-size=1400,1000", "--virtual-time-budget=60000", "--dump-dom"),
)
# Under virtual time a page need not be painted, and then nothing ever comes into sight.
BEFORE = """<script>
const problems = [];
addEventListener("error", (event) => problems.push(event.message));
addEventListener("unhandledrejection", (event) => problems.push(String(event.reason)));
addEventListener("securitypolicyviolation", (event) => problems.push(event.blockedURI));
window.IntersectionObserver = class {
  constructor(report) { this.report = report; }
  observe(target) { setTimeout(() => this.report([{ target, isIntersecting: true }])); }
  disconnect() {}
};
const settled = () => new Promise((resolve) => setTimeout(resolve, 1000));
const all = (selector) => [...document.querySelectorAll(selector)];
const chart = (title) =>
  all("figure").find((each) => each.innerText.startsWith(title)).querySelector(".chart");
</script>"""
AFTER = """<script>
settled().then(async () => { SCRIPT }).catch((error) => problems.push(String(error))).then((answer) => {
  document.documentElement.replaceChildren(Object.assign(document.createElement("output"), {
    textContent: JSON.stringify({ answer, problems }),
  }));
});
</script>"""


def evaluate(page, script):
    """Return what the body of an async function returns, and fail on any error or request of the page."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        probe = Path(folder, "probe.html")
        text = Path(page).read_text(encoding="utf-8").replace("</head>", f"{BEFORE}</head>", 1)
        probe.write_text(text + AFTER.replace("SCRIPT", script), encoding="utf-8")
        command = [browser, *FLAGS, *as_root, f"--user-data-dir={folder}/profile", probe.as_uri()]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    result = json.loads(html.unescape(re.search("<output>(.*)</output>", dom, re.DOTALL)[1]))
    assert result["problems"] == []
    return result["answer"]
