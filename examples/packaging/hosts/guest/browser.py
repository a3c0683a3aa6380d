"""A visitor's browser, which checks certificates and fills in forms."""

import html
import re
import socket
import ssl
from http.client import HTTPConnection
from urllib.parse import urlencode

from visitors import socket_at

DOOR = "door.example.com"


def fetch(source: str, host: str, port: int, path: str, form: dict[str, str] | None = None) -> str:
    """With a form it posts, and a redirect counts as success."""
    visitor = socket_at(source)
    visitor.settimeout(30)
    visitor.connect((socket.gethostbyname(host), port))
    connection = HTTPConnection(host, port)
    trusted = ssl.create_default_context(cafile="/etc/ssl/certs/ca-certificates.crt")
    with trusted.wrap_socket(visitor, server_hostname=host) as connection.sock:
        headers = {"Host": host, "Content-Type": "application/x-www-form-urlencoded"}
        connection.request("POST" if form else "GET", path, urlencode(form) if form else None, headers)
        reply = connection.getresponse()
        page = reply.read().decode()
    assert reply.status < 400, f"{reply.status}: {page}"
    return page


def submit(source: str, page: str, action: str, **typed: str) -> str:
    form = page.split(f'action="{action}"')[1].split("</form>")[0]
    hidden = re.findall(r'type="hidden" name="([^"]+)" value="([^"]*)"', form)
    return fetch(source, DOOR, 443, action, {**{name: html.unescape(value) for name, value in hidden}, **typed})


def authorize(source: str, printed: str) -> None:
    """Opens the first link in what a command printed."""
    page = fetch(source, DOOR, 443, re.findall(rf"https://{DOOR}(/\S+token=\S+)", printed)[0])
    assert source in page, page
    submit(source, page, "/authorize")


def recover(source: str, code: str) -> None:
    confirmation = submit(source, fetch(source, DOOR, 443, "/"), "/recover", code=code)
    submit(source, confirmation, "/recover/authorize")
