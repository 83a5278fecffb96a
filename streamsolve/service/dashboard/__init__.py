"""The page at `/`. It holds no data and fetches nothing but this service's routes."""

import base64
import hashlib
from importlib.resources import files

_SCRIPTS = ("format", "charts", "streams", "fleet", "jobs", "app")


def page() -> tuple[str, dict[str, str]]:
    """The page with its style and scripts inside, so that a token can guard every other path."""

    def read(name: str) -> str:
        return (files(__package__) / name).read_text(encoding="utf-8")

    style, script = read("style.css"), "".join(read(f"{name}.js") for name in _SCRIPTS)
    html = read("index.html").replace("/* style */", style).replace("/* script */", script)
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    )
    return html, {"Content-Security-Policy": policy}


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
