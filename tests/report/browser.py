"""Pages in headless Chromium, which is kept off the network."""

import base64
import hashlib
import html
import json
import re
import shutil
import subprocess

from tests.conftest import lacking


def browse(page, *flags):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        lacking("Chromium is not installed")
    offline = "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"
    plain = "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"
    command = [browser, *plain, *offline, f"--user-data-dir={page.parent / 'profile'}", *flags]
    done = subprocess.run([*command, page.as_uri()], capture_output=True, check=True, timeout=180)
    return done.stdout.decode()


def with_script(page, script):
    """A copy of the page that runs this script after its own, under the same policy otherwise."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = page.read_text("utf-8").replace("script-src ", f"script-src 'sha256-{digest}' ", 1)
    copy = page.with_name(f"driven-{page.name}")
    copy.write_text(text.replace("</body>", f"<script>{script}</script></body>"), "utf-8")
    return copy


def evaluate(page, body):
    """What a JavaScript function with this body returns in the page."""
    script = f"document.body.dataset.returned = JSON.stringify((() => {{ {body} }})());"
    dom = browse(with_script(page, script), "--dump-dom", "--window-size=1100,1400")
    return json.loads(html.unescape(re.search(r'data-returned="([^"]*)"', dom)[1]))
