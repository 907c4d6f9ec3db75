"""Checks a known format's reading of a sample against the roles that its names and values suggest.

A reading stands unless the sample shows it to be wrong: it lacks a role that a field plainly has, or a role's values
are not what they should be while another field's are.
"""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from flowgauge.arrays import Ints
from flowgauge.io.logs.inference import columns as looks
from flowgauge.io.logs.inference.columns import Column
from flowgauge.io.logs.inference.readings import Sample
from flowgauge.io.logs.inference.roles import Roles, are_near, score
from flowgauge.io.logs.kernels.timestamps import NO_TIME
from flowgauge.settings import FIELDS

_FEW_ADDRESSES, _MORE_ADDRESSES = 5, 3
_ZONE = re.compile(r"[+-]\d{4}")


def _has_wrong_target(known: dict[str, Column], found: Column) -> bool:
    """There is none, or the request is not one, or the path is not the page's.

    Such a path names the log file; or is an id or a route's name; or never changes, as a front controller's does not.
    """
    if known["request"].is_mostly(looks.is_request):
        return False
    if not (known["path"].filled or known["url"].filled):
        return found.is_mostly(looks.is_request) or not known["request"].filled
    path = known["path"]
    is_rewritten = path.distinct == 1 and found.distinct > 2 and score(found, "target") > 0
    is_no_path = path.share(lambda text: "/" in text or "." in text) < 0.2
    return bool(path.filled) and (path.is_log_file or is_no_path or is_rewritten)


def _has_wrong_client(known: dict[str, Column], roles: Roles) -> bool:
    """Another field has more addresses, and the known one tells nobody apart.

    It is an id that most lines share; or it is no address; or five addresses at most have several agents between them,
    and the other field has three times as many.
    """
    address, visitor = known["address"], known["visitor"]
    most = max((len(roles[role].addresses) for role in ("client", "forwarded") if role in roles), default=0)
    if visitor.filled:
        commonest = Counter(visitor.values).most_common(1)[0][1]
        return not address.filled and most > visitor.distinct and 2 * commonest > len(visitor.values)
    if address.share(looks.address_of) < 0.2 and most > address.distinct:
        return True
    has_agents = "agent" not in roles or roles["agent"].distinct > 1
    return has_agents and address.distinct <= _FEW_ADDRESSES and most >= _MORE_ADDRESSES * address.distinct


def _has_wrong_time(times: Ints, found: Column) -> bool:
    """It never changes, and another field does; or it is a shipper's, over a minute from the server's own."""
    if len(np.unique(times[times != NO_TIME])) == 1 and found.distinct > max(len(times) // 2, 2):
        return True
    if not found.is_servers_time or found.times is None or not found.is_mostly(_ZONE.search):
        return False
    return not are_near(times, found.times)


def _is_better(found: Column, known: Column, test: Callable[[str], bool]) -> bool:
    return known.share(test) < 0.5 < found.share(test) and known.share(test) < found.share(test) / 2


def faults(sample: Sample, rows: list[int], roles: Roles) -> set[str]:
    """The roles that the parser gets wrong in these rows. With half of them rejected, that is all of them."""
    readings = [sample.readings[row] for row in rows]
    if 2 * len(read := [row for row, reading in zip(rows, readings, strict=True) if reading]) <= len(rows):
        return set(roles)
    known = {role: sample.column(role, read) for role in (*FIELDS, "address")}
    found = {role for role in roles.keys() & {"status", "agent", "event"} if not known[role].filled}
    if "method" in roles and not (known["method"].filled or known["request"].is_mostly(looks.is_request)):
        found.add("method")
    if any(reading and reading.is_page_event and "event" in reading.values for reading in readings):
        found -= {"status", "method"}  # Those of a tracker's event are not the page's.
    for role, test in ("agent", looks.is_agent), ("status", looks.is_status), ("method", looks.is_method):
        if role in roles and known[role].filled and _is_better(roles[role], known[role], test):
            found.add(role)
    found |= {role for role in roles.keys() & {"request", "path"} if _has_wrong_target(known, roles[role])}
    if _has_wrong_client(known, roles):
        found |= roles.keys() & {"client", "forwarded"}
    times = np.array([reading.time if reading else NO_TIME for reading in readings])
    if "time" in roles and _has_wrong_time(times, roles["time"]):
        found.add("time")
    return found
