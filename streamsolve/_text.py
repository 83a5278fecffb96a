"""Text that may come from a user's file."""


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def decoded(data: bytes) -> str:
    """For bytes in no stated encoding: UTF-8 if they can be, else Windows-1252, else Latin-1."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
        return data.decode("latin-1") if "\ufffd" in text else text
