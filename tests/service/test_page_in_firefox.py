"""The web page's main path in Debian's Firefox, which is driven by WebDriver BiDi.

Playwright drives only its own build of Firefox.
"""

import asyncio
import itertools
import json
import os
import re
import shutil
import socket
from contextlib import closing

import aiohttp
import pytest
import rasterio
from served import TOKEN, Group, Served, eventually, write_points

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("firefox-esr"), reason="firefox-esr is not on PATH"),
]

ENTER = "\ue007"
SWITCHED_OFF = """
    app.normandy.enabled app.update.auto browser.newtabpage.enabled browser.region.update.enabled
    browser.safebrowsing.blockedURIs.enabled browser.safebrowsing.downloads.enabled
    browser.safebrowsing.malware.enabled browser.safebrowsing.phishing.enabled
    browser.search.update browser.topsites.contile.enabled datareporting.healthreport.uploadEnabled
    datareporting.policy.dataSubmissionEnabled datareporting.usage.uploadEnabled
    dom.push.connection.enabled extensions.blocklist.enabled extensions.getAddons.cache.enabled
    extensions.systemAddon.update.enabled extensions.update.enabled media.gmp-manager.updateEnabled
    network.captive-portal-service.enabled network.connectivity-service.enabled
    network.proxy.allow_bypass network.proxy.failover_direct toolkit.telemetry.enabled
"""
PREFERENCES = dict.fromkeys(SWITCHED_OFF.split(), False) | {
    "app.update.disabledForTesting": True,
    "browser.region.network.url": "",
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
}


class Tab:
    def __init__(self, address):
        self._loop, self._numbers, self.logged = asyncio.Runner(), itertools.count(), []
        self._loop.run(self._connect(address))
        self.send("session.new", capabilities={})
        self.send("session.subscribe", events=["log.entryAdded"])
        self._context = self.send("browsingContext.create", type="tab")["context"]

    async def _connect(self, address):
        self._session = aiohttp.ClientSession()
        self._socket = await self._session.ws_connect(f"{address}/session")

    def close(self):
        self._loop.run(self._session.close())
        self._loop.close()

    def send(self, method, **parameters):
        order = {"id": next(self._numbers), "method": method, "params": parameters}
        self._loop.run(self._socket.send_json(order))
        while (answer := self._loop.run(self._socket.receive_json(timeout=120)))["type"] == "event":
            self.logged.append(answer["params"])
        assert answer["type"] == "success", answer
        return answer["result"]

    def do(self, method, **parameters):
        return self.send(method, context=self._context, **parameters)

    def evaluate(self, expression):
        target = {"context": self._context}
        found = self.send(
            "script.evaluate", expression=expression, target=target, awaitPromise=True
        )
        return found["result"]

    def shown(self, selector):
        """Wait until an element is shown, scroll to it, and return a reference to it."""
        found = f"document.querySelector({json.dumps(selector)})"
        eventually(lambda: self.evaluate(f"{found}?.checkVisibility()").get("value"))
        node = self.evaluate(f"{found}.scrollIntoView({{ block: 'center' }}), {found}")
        return {"sharedId": node["sharedId"]}

    def text_of(self, id):
        return self.evaluate(f"document.getElementById('{id}').textContent")["value"]

    def click(self, selector):
        origin = {"type": "element", "element": self.shown(selector)}
        presses = [{"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")]
        self._act("pointer", [{"type": "pointerMove", "x": 0, "y": 0, "origin": origin}, *presses])

    def type(self, text):
        self._act("key", [{"type": k, "value": key} for key in text for k in ("keyDown", "keyUp")])

    def _act(self, kind, actions):
        self.do("input.performActions", actions=[{"type": kind, "id": kind, "actions": actions}])


@pytest.fixture
def tab(tmp_path):
    # Whatever the preferences miss goes to this proxy, which never answers. Loopback bypasses it.
    with socket.create_server(("127.0.0.1", 0)) as sink:
        host, port = sink.getsockname()
        proxy = {"type": 1, "http": host, "http_port": port, "ssl": host, "ssl_port": port}
        preferences = PREFERENCES | {f"network.proxy.{key}": own for key, own in proxy.items()}
        lines = (f'user_pref("{key}", {json.dumps(own)});\n' for key, own in preferences.items())
        (profile := tmp_path / "profile").mkdir()
        (profile / "user.js").write_text("".join(lines))
        # Without the first of these, a released Firefox ignores the server of remote settings.
        variables = {"MOZ_REMOTE_SETTINGS_DEVTOOLS": "1", "HOME": str(profile)}
        line = ["firefox-esr", "--headless", "--profile", profile, "--remote-debugging-port", "0"]
        with Group(line, tmp_path / "firefox.log", env=os.environ | variables) as firefox:
            address = eventually(lambda: re.search(r"ws://\S+(?=\n)", firefox.log.read_text()))
            with closing(Tab(address[0])) as tab:
                yield tab


def test_from_signing_in_to_a_value_of_the_map(tab, tmp_path):
    write_points(tmp_path / "survey.csv", 400)
    (root := tmp_path / "root").mkdir()
    with Served(root) as served:
        tab.do("browsingContext.navigate", url=served.url, wait="interactive")
        tab.click("#token")
        tab.type(TOKEN + ENTER)
        files = [str(tmp_path / "survey.csv")]
        tab.do("input.setFiles", element=tab.shown("#chooser"), files=files)
        eventually(lambda: tab.text_of("used") == "This maps z over x, y.")
        tab.click("#make")
        tab.click("#map[aria-busy=false]")
        eventually(lambda: tab.text_of("answer").startswith("At "))
        assert "The typical error is" in tab.text_of("verdict")
        x, y, value, std = map(float, re.findall(r"-?\d[\d.e-]*", tab.text_of("answer"))[:4])
    with rasterio.open(root / "survey-map.tif") as stored:
        [exact] = stored.sample([(x, y)])
    assert (x, y) == pytest.approx((0.5, 0.5), abs=0.1)
    assert (value, std) == pytest.approx(exact[:2], abs=0.06 * std)
    assert [entry["text"] for entry in tab.logged if entry["level"] == "error"] == []
