"""Placement rules for a trial, and the total loss of one site at a random instant."""

import random
import shutil
import sys
import time

from tests.servers.process import wait_until

SITES = {"a": 1, "b": 2, "c": 4, "d": 3}
HEAL_AFTER_SECONDS = 3


class SiteLoss:
    def __init__(self, seed):
        draw = random.Random(f"{seed} loss")
        self.site, pinned, barred = draw.sample(list(SITES), 3)
        self.share_of_faults = draw.uniform(0.2, 0.7)  # that come before it
        self._delay_seconds = draw.uniform(0, 2)
        self.healing_seconds = None
        self.objects_to_heal = 0
        self._rules = [
            {"prefix": "dir0/", "sites": [site for site in SITES if site != barred]},
            {"prefix": "dir1/", "pin": [pinned]},
            {"prefix": "dir2/", "min_copies": 3},
        ]

    def configure(self, live):
        live.configure(
            top={"min_copies": 2, "rules": self._rules}, run={"heal_after_seconds": HEAL_AFTER_SECONDS}
        )

    def strike(self, live, injector, load):
        """Nobody tells the controllers until the copies are whole again."""
        time.sleep(self._delay_seconds)
        load.lost_site = self.site
        injector.kill_for_good(self.site)
        lost_at = time.monotonic()
        names = {name for site, name in live.files() if site == self.site}
        shutil.rmtree(live.folder / self.site)
        print(f"site {self.site} is lost, with {len(names)} copies", file=sys.stderr)
        self.objects_to_heal = len(names)

        def is_healed():
            names.difference_update([name for name in names if load.has_enough_copies(name)])
            return not names

        wait_until(is_healed, "the lost copies to be made again", 300)
        self.healing_seconds = round(time.monotonic() - lost_at, 1)
        wait_until(
            lambda: live.command("drain", self.site, "--lost").returncode == 0, "the site to be written off"
        )
