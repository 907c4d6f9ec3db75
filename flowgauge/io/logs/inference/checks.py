"""Checks a known format's reading of a sample against the roles that its names and values suggest.

A reading stands unless the sample shows it to be wrong: it lacks a role that a field plainly has, or a role's values
are not what they should be while another field's are.
"""

from flowgauge.io.logs.inference import columns as looks
from flowgauge.io.logs.inference.columns import Column
from flowgauge.io.logs.inference.readings import Sample
from flowgauge.io.logs.inference.roles import Roles

_FEW_ADDRESSES, _MORE_ADDRESSES = 5, 3


def _has_wrong_target(target: Column) -> bool:
    """It names the log file, or it is no path at all, as an id or a route's name is not."""
    return target.is_log_file or target.share(lambda text: "/" in text or "." in text) < 0.2


def _has_wrong_client(sample: Sample, rows: list[int], roles: Roles) -> bool:
    """Five addresses at most have several agents between them, and another field has three times as many."""
    known = len(set(sample.column("address", rows).filled))
    most = max((len(roles[role].addresses) for role in ("client", "forwarded") if role in roles), default=0)
    agents = roles["agent"].filled if "agent" in roles else ["", "none"]
    if sample.column("visitor", rows).filled or len(set(agents)) < 2:
        return False
    return known <= _FEW_ADDRESSES and most >= _MORE_ADDRESSES * known


def faults(sample: Sample, rows: list[int], roles: Roles) -> set[str]:
    """The roles that the parser gets wrong in these rows. With half of them rejected, that is all of them."""
    read = [row for row in rows if sample.readings[row]]
    if 2 * len(read) <= len(rows):
        return set(roles)
    has = {role: sample.column(role, read) for role in ("request", "path", "url", "status", "method", "agent", "event")}
    found: set[str] = {role for role in ("status", "agent", "event") if role in roles and not has[role].filled}
    if "method" in roles and not (has["method"].filled or has["request"].is_mostly(looks.is_request)):
        found.add("method")
    if "agent" in roles and has["agent"].share(looks.is_agent) < 0.2 and roles["agent"].share(looks.is_agent) > 0.5:
        found.add("agent")
    target = (
        has["request"] if has["request"].is_mostly(looks.is_request) else has["path"] if has["path"].filled else None
    )
    if target and _has_wrong_target(target):
        found |= roles.keys() & {"request", "path"}
    if _has_wrong_client(sample, read, roles):
        found |= roles.keys() & {"client", "forwarded"}
    times = {reading.time for row in read if (reading := sample.readings[row])}
    if "time" in roles and len(times) == 1 and len(set(roles["time"].filled)) > max(len(read) // 2, 2):
        found.add("time")
    return found
