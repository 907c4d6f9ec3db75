"""Random edits of a byte string, and the reduction of an input that fails."""

TOKENS = (
    *(bytes([char]) for char in b" \t\r\0\x10\x7f\x80\xff\"\\'[]{}<>:;,./|%?#=+-_@019TZenu"),
    *(b'""', b'\\"', b"\\\\", b"\\u", b"\\ud83d", b"\\u00e9", b"\\x", b"%2", b"%00", b"://", b"::", b", ", b'" "'),
    *(b" HTTP/", b"null", b"\xef\xbb\xbf", b"\xc3\xa9", b"\xc2\xb2", b"UTC", b"e+02", b"<1>", b"9" * 20, b"0" * 9),
)


def mutate(rng, text, others=()):
    """`text` after one to four edits, each of which may take a part of one of `others`. No edit adds a newline."""
    for _ in range(rng.choice((1, 1, 1, 2, 2, 4))):
        at = rng.randint(0, len(text))
        head, part, tail = text[:at], text[at : (stop := at + rng.choice((1, 1, 2, 8, 40)))], text[stop:]
        other = rng.choice(others or [text])
        other = other[rng.randint(0, len(other)) :]
        text = rng.choice(
            (
                head,
                head + tail,
                part + tail,
                head + rng.choice(TOKENS),
                head + rng.choice(TOKENS) + tail,
                head + rng.choice(TOKENS) + part + tail,
                head + part * rng.choice((2, 3, 70)) + tail,
                head + rng.randbytes(len(part)).replace(b"\n", b" ") + tail,
                head + bytes(rng.choice(b"0123456789") if 48 <= char <= 57 else char for char in part) + tail,
                head + other[: rng.choice((4, 30, 1000))] + tail,
            )
        )
    return text


def fault_in(check, text):
    """The exception that `check(text)` raises, or None."""
    try:
        check(text)
    except Exception as error:
        return error
    return None


def minimise(check, text):
    """Delta debugging: delete ever smaller parts of `text` while `check` raises the same type of exception."""
    kind, size = type(fault_in(check, text)), len(text) // 2
    while size:
        for at in reversed(range(0, len(text), size)):
            if type(fault_in(check, shorter := text[:at] + text[at + size :])) is kind:
                text = shorter
        size //= 2
    return text


def check_each(check, texts):
    """Call `check` on each text, and return their number. A failure is raised with a note of its minimised input."""
    for text in texts:
        if fault_in(check, text):
            error = fault_in(check, text := minimise(check, text))
            error.add_note(f"minimised input: {text!r}")
            raise error
    return len(texts)
