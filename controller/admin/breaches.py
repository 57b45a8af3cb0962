"""How the operators' commands word a placement rule, and what an object lacks of it."""

from policies.rules import Breach

BREACH_TEXTS: dict[Breach, str] = {
    "min_copies": "fewer copies than min_copies",
    "sites": "bytes at a site that is not allowed",
    "pin": "no copy at a pinned site",
}
OTHER_RULES = (
    "has other placement rules, which its clients' writes follow. Upgrade it, or restart it with these"
)
