"""Judges from a bucket's settings whether a drop frees anything.

With versioning on, a delete only hides the bytes, and they are billed until a lifecycle rule removes them.
"""

from xml.etree.ElementTree import Element

from controller.agent.stores.base import OldVersions

_GOOGLE_DELAYS = ("Age", "DaysSinceNoncurrentTime")


def judge_lifecycle(scheme: str, status: str, lifecycle: Element | None, prefix: str) -> OldVersions:
    """The verdict for keys under `prefix`, in a bucket whose versioning is "Enabled" or "Suspended"."""
    versioning = "versioning is on" if status == "Enabled" else "versioning was on for some objects"
    expiry_days = _google_expiry_days if scheme == "gs" else _s3_expiry_days
    rules = [] if lifecycle is None else lifecycle.findall("{*}Rule")
    delays = [days for rule in rules if (days := expiry_days(rule, prefix)) is not None]
    if not delays:
        return OldVersions(
            "kept", f"{versioning}, and no lifecycle rule removes all of the store's old versions"
        )
    unit = "day" if min(delays) == 1 else "days"
    return OldVersions("expire", f"{versioning}, and old versions are removed after {min(delays)} {unit}")


def _s3_expiry_days(rule: Element, prefix: str) -> int | None:
    """When the rule removes old versions, or None if it spares any under `prefix`."""
    days = _number(rule, "{*}NoncurrentVersionExpiration/{*}NoncurrentDays")
    if rule.findtext("{*}Status") != "Enabled" or days is None:
        return None
    if _number(rule, "{*}NoncurrentVersionExpiration/{*}NewerNoncurrentVersions"):
        return None
    if rule.find(".//{*}Tag") is not None:
        return None
    if _number(rule, ".//{*}ObjectSizeGreaterThan") or _number(rule, ".//{*}ObjectSizeLessThan"):
        return None
    if not all(prefix.startswith(covered.text or "") for covered in rule.iterfind(".//{*}Prefix")):
        return None
    return days


def _google_expiry_days(rule: Element, prefix: str) -> int | None:
    """When the rule removes old versions, or None if it spares any under `prefix`."""
    if rule.find("{*}Action/{*}Delete") is None:
        return None
    days = 0
    prefixes: list[str] = []
    for condition in rule.iterfind("{*}Condition/*"):
        kind = condition.tag.rpartition("}")[2]
        value = "".join(condition.itertext()).strip()
        if kind in _GOOGLE_DELAYS and value.isdecimal():
            days = max(days, int(value))
        elif kind == "MatchesPrefix":
            prefixes += [text.strip() for text in condition.itertext() if text.strip()]
        elif (kind, value.lower()) != ("IsLive", "false"):
            return None
    if prefixes and not prefix.startswith(tuple(prefixes)):
        return None
    return days


def _number(rule: Element, path: str) -> int | None:
    text = rule.findtext(path, "").strip()
    return int(text) if text.isdecimal() else None
