"""Which section a path belongs to."""

from urllib.parse import unquote_to_bytes

from flowgauge.errors import InputError


def _decode(segment: bytes) -> str:
    raw = unquote_to_bytes(segment)
    try:
        return raw.decode().lower()
    except UnicodeDecodeError:
        return raw.decode("latin-1").lower()


def section_of(head: bytes) -> str:
    """The section of a path, from its first segment and the slash after it, if there is one.

    >>> [section_of(head) for head in (b"World/", b"%57orld", b"index.html", b"v1.2/", b"")]
    ['/world', '/world', '/', '/v1.2', '/']
    """
    name = _decode(head.removesuffix(b"/"))
    is_file = "." in name and not head.endswith(b"/")
    return "/" if is_file else f"/{name}"


def extension_of(suffix: bytes) -> str:
    """A file extension, from what follows a path's last dot."""
    return _decode(suffix)


def chosen_section(name: str) -> str:
    """A section as a user typed it, in the form that paths are given."""
    segment = name.strip().strip("/")
    if not name.strip() or "/" in segment:
        raise InputError(f"{name!r} is not a section; a section is / or one path segment, such as /world")
    return section_of(segment.encode(errors="surrogateescape") + b"/")
