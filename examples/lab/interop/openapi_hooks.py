"""Hooks that keep schemathesis short and inside the lab's folder, and note which operations succeeded."""

import hashlib
from pathlib import Path
from typing import Any

import schemathesis  # type: ignore[import-not-found]


def confined(value: Any) -> Any:
    """The same shape of body, in which no text names a file outside the working folder."""
    if isinstance(value, dict):
        return {name: confined(item) for name, item in value.items()}
    if isinstance(value, list):
        return [confined(item) for item in value]
    if isinstance(value, bytes):
        return b"{"
    if isinstance(value, str) and value:
        name = "backup-" + hashlib.sha256(ascii(value).encode()).hexdigest()
        return str(Path.cwd() / name) if value.startswith("/") else name
    return value


def before_call(context: Any, case: Any, kwargs: Any) -> None:
    if case.path == "/admin/v1/backup":
        case.body = confined(case.body)
    # A long-poll that is well formed would sit out its wait.
    wait = str(case.query.get("wait")) if isinstance(case.query, dict) else ""
    if wait.isascii() and wait.isdigit() and int(wait) < 2**64:
        case.query["wait"] = 0


def after_call(context: Any, case: Any, response: Any) -> None:
    if 200 <= response.status_code < 300:
        with Path("succeeded").open("a") as succeeded:
            print(case.operation.definition.raw["operationId"], file=succeeded)


schemathesis.hook(before_call)
schemathesis.hook(after_call)
