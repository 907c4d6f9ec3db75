"""Translates the format strings of GoAccess, Gunicorn and Tomcat into those that `templates` compiles."""

import html
import re

_IS_GOACCESS = re.compile(r"%\^(?!t[io])|%[dx]|~h\{")
_GOACCESS_DIRECTIVE = re.compile(r"^(?:--)?log-format[ =]\s*")
# GoAccess reads a date and a time apart, and skips a fraction and a zone. Here they are one field, and the zone counts.
_GOACCESS_PHRASES = {
    r"\[%d[: T]%t[^\]]*\]": "[${time}]",
    r"(?:%d[:T]%t|%x)(?:[.+-]?%\^|Z)?": "${time}",
    r"%d %t(?:\.%\^)?": "${time} ${time}",
    r"%h:%\^": "${client}:${remote_port}",
    r"~h\{[^}]*\}": "${forwarded}",
    r"%~": "",
}
_GOACCESS = {"h": "client", "d": "date", "t": "time", "r": "request", "m": "method", "U": "path", "q": "query"}
_GOACCESS |= {"s": "status", "R": "referrer", "u": "agent", "v": "host", "M": "type", "e": "remote_user"}

_GUNICORN_ATOM = re.compile(r"%\((\w|\{[^}]+\}[ioe])\)s")
_GUNICORN_SETTING = re.compile(r"^(?:access_log_format\s*=|--access-logformat[ =])\s*")
_GUNICORN = {"f": "%{Referer}i", "a": "%{User-Agent}i"} | {letter: f"%{letter}" for letter in "hutrmUqs"}

_TOMCAT_PATTERN = re.compile(r'\bpattern="([^"]*)"')
_JAVA_TIME = re.compile(r"%\{([^}%]*yy[^}%]*)\}t")
_JAVA_LETTERS = {"yyyy": "%Y", "yy": "%y", "MMM": "%b", "MM": "%m", "dd": "%d", "HH": "%H", "mm": "%M", "ss": "%S"}
_JAVA_LETTERS |= {"SSS": "%f", "EEE": "%a", "Z": "%z", "X": "%z", "XX": "%z", "XXX": "%z"}


def _from_goaccess(text: str) -> str:
    for phrase, variables in _GOACCESS_PHRASES.items():
        text = re.sub(phrase, variables, text)
    return re.sub(r"%(.)", lambda match: f"${{{_GOACCESS.get(match[1], '_')}}}", text)


def _from_gunicorn(atom: re.Match[str]) -> str:
    return f"%{atom[1]}" if atom[1].startswith("{") else _GUNICORN.get(atom[1], "%b")


def _from_java_time(directive: re.Match[str]) -> str:
    """A SimpleDateFormat as a strftime pattern."""
    pattern = re.sub(r"'([^']*)'|(\w)\2*", lambda part: part[1] or _JAVA_LETTERS.get(part[0], part[0]), directive[1])
    return f"%{{{pattern}}}t"


def translate(text: str) -> str:
    """A format in Apache's or nginx's notation. One that is so already is left as it is.

    >>> translate('%h %^[%d:%t %^] "%r" %s')
    '${client} ${_}[${time}] "${request}" ${status}'
    >>> translate('%(h)s %(t)s "%(r)s" %(M)s "%({x-forwarded-for}i)s"')
    '%h %t "%r" %b "%{x-forwarded-for}i"'
    >>> translate('<Valve pattern="%a %{yyyy-MM-dd HH:mm:ss}t &quot;%r&quot;" />')
    '%a %{%Y-%m-%d %H:%M:%S}t "%r"'
    """
    text = text.strip()
    if _GUNICORN_ATOM.search(text):
        return _GUNICORN_ATOM.sub(_from_gunicorn, _GUNICORN_SETTING.sub("", text))
    if "$" not in text and _IS_GOACCESS.search(re.sub(r"%[<>!0-9,]*\{[^}]*\}", "", text)):
        return _from_goaccess(_GOACCESS_DIRECTIVE.sub("", text))
    if text.startswith(("<Valve", "pattern=")) and (attribute := _TOMCAT_PATTERN.search(text)):
        text = attribute[1]
    return _JAVA_TIME.sub(_from_java_time, html.unescape(text) if "&quot;" in text else text)
