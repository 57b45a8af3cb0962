"""Pausing and draining. Controllers see an order within a second, and it outlasts them."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from controller.catalog.connect import open_existing
from controller.config import Config
from controller.config.site import find_site
from controller.core.state import Controls
from controller.errors import UsageError
from controller.tables import printable


def pause(config: Config, drops_only: bool, reason: str) -> dict[str, Any]:
    def edit(controls: Controls) -> None:
        if drops_only and controls.paused == "all":
            raise UsageError("everything is paused already; to hold only drops, use `resume --except-drops`")
        controls.paused = "drops" if drops_only else "all"
        controls.reason = printable(reason)
        controls.paused_at = time.time()

    if not reason.strip():
        raise UsageError("--reason: say why, for whoever finds it paused")
    return _order(config, edit)


def resume(config: Config, drops_only: bool, except_drops: bool) -> dict[str, Any]:
    def edit(controls: Controls) -> None:
        if drops_only and controls.paused == "all":
            raise UsageError("everything is paused, and drops cannot resume alone; leave out --drops")
        if except_drops and controls.paused is not None:
            controls.paused = "drops"
        else:
            controls.paused = None
            controls.reason = ""
            controls.paused_at = None

    if drops_only and except_drops:
        raise UsageError("give --drops or --except-drops, not both")
    return _order(config, edit)


def drain(config: Config, wanted: str, lost: bool, undo: bool) -> dict[str, Any]:
    site, _ = find_site(config.sites, wanted)

    def edit(controls: Controls) -> None:
        controls.drained = [other for other in controls.drained if other != site]
        if not undo:
            controls.drained.append(site)
        if undo:
            controls.lost = [other for other in controls.lost if other != site]
        elif lost and site not in controls.lost:
            controls.lost.append(site)
        if all(other in controls.drained for other in config.sites):
            raise UsageError(f"{site} is the last site in use, so its copies have nowhere to go")
        if not undo and not lost:
            _check_rules_can_be_met(config, site, controls.drained)
        controls.revision += 1

    if lost and undo:
        raise UsageError("give --lost or --undo, not both")
    return _order(config, edit)


def _check_rules_can_be_met(config: Config, site: str, drained: list[str]) -> None:
    """A loss is a fact, and is never refused. A drain is a choice."""
    for rule in config.terms().rules:
        which = f"the rule for {rule.prefix!r}" if rule.prefix else "the config"
        left = [other for other in rule.counted if other not in drained]
        if site in rule.pin:
            raise UsageError(f"{which} pins its objects at {site}; change that first")
        if site in rule.counted and len(left) < rule.min_copies:
            raise UsageError(
                f"{which} needs copies at {rule.min_copies} of {', '.join(rule.counted)}, and without {site} "
                f"only {len(left)} would be in use; add a site or change the rule first"
            )


def _order(config: Config, edit: Callable[[Controls], None]) -> dict[str, Any]:
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        controls = catalog.edit_controls(edit)
    return {
        "paused": controls.paused,
        "pause_reason": controls.reason or None,
        "drained": controls.drained,
        "lost": controls.lost,
    }


def pause_text(paused: str) -> str:
    return "no drop is sent" if paused == "drops" else "no command is sent"


def orders_text(orders: dict[str, Any]) -> str:
    lines = ["Not paused."]
    if orders["paused"]:
        lines = [f"Paused, {pause_text(orders['paused'])}: {orders['pause_reason']}"]
        lines.append("A command that has reached its site may still be carried out.")
    if orders["drained"]:
        sites = [f"{site} (written off)" if site in orders["lost"] else site for site in orders["drained"]]
        lines.append(f"Drained: {', '.join(sites)}. `dynrep status` shows when each is empty.")
    return "\n".join(lines)
