"""A job's messages, for a client that knows the request's fields and not the server's folders."""

import re
from pathlib import Path

_FIELDS = "matrix|rhs|columns|weights|missing|categories|sheet|decimal|encoding|intercept|memory"
_IN_PYTHON = re.compile(r" \((?:\w+=(?: and |, )?)+ in Python\)")
_FLAG = re.compile(
    rf"(?<![\w'\"-])--({_FIELDS}|differences|keep|fix|method|seed|max-rows|max-time)\b"
)
_RENAMED = {"fix": "fixed"}
_SETTING = re.compile(r"(?<![\w'\"-])--set (\w+)=")


def for_a_client(text: str, data: Path, checkpoint: Path) -> str:
    text = text.replace(str(checkpoint), "the job's checkpoint")
    if data != data.parent:
        text = text.replace(f"{data}/", "")
    text = _SETTING.sub(r'"settings": \1=', _IN_PYTHON.sub("", text))
    return _FLAG.sub(lambda flag: f'"{_RENAMED.get(flag[1], flag[1].replace("-", "_"))}"', text)
