"""Virtual time, the seed's dice, and the trace of a run."""

import asyncio
import random
import selectors
from collections import Counter
from dataclasses import dataclass

from controller.wire import Ack, Command

START = 1_800_000_000.0


class ViolationError(AssertionError):
    """`rule` names the promise that was broken, and `name` the object, if it is about one."""

    def __init__(self, rule, detail, name=None):
        super().__init__(f"{rule}: {detail}")
        self.rule, self.name = rule, name


def require(condition, rule, detail, name=None):
    if not condition:
        raise ViolationError(rule, detail if name is None else f"<{name}> {detail}", name)


@dataclass
class Odds:
    """The chance of each fault at each opportunity."""

    message_lost: float = 0
    message_repeated: float = 0
    message_delayed: float = 0
    controller_crash: float = 0
    controller_stall: float = 0
    commit_failed: float = 0
    commit_reply_lost: float = 0
    short_fetch: float = 0
    agent_crash: float = 0
    agent_stall: float = 0
    agent_yield: float = 0
    store_error: float = 0
    peer_error: float = 0


class _Jump(selectors.SelectSelector):
    elapsed = 0.0

    def select(self, timeout=None):
        self.elapsed += timeout
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self, jump):
        self._jump = jump
        super().__init__(jump)

    def time(self):
        return self._jump.elapsed


class Timeline:
    def __init__(self, seed):
        self.random, self.odds = random.Random(seed), Odds()
        self.counts = Counter()
        self.healing_seconds = None  # from when a site's loss was noticed, if it left too few copies
        self.lines = []
        self._failure = None
        self._jump = _Jump()
        self.loop = _Loop(self._jump)
        self.loop.set_exception_handler(lambda _, context: self._fail(context.get("exception")))
        self._tasks = {}

    def now(self):
        return START + self._jump.elapsed

    def strikes(self, fault):
        chance = getattr(self.odds, fault)
        if chance and self.random.random() < chance:
            self.counts[fault] += 1
            return True
        return False

    def note(self, who, *what):
        self.lines.append((self._jump.elapsed, who, what))

    def happened(self, kind, who, *what):
        self.counts[kind] += 1
        self.note(who, kind.replace("_", " "), *what)

    def labelled(self, label):
        return _Labelled(self, label)

    def later(self, seconds, action, *arguments):
        return self.loop.call_later(seconds, action, *arguments)

    def spawn(self, coroutine):
        task = self.loop.create_task(coroutine)
        self._tasks[task] = None
        task.add_done_callback(self._ended)
        return task

    def _ended(self, task):
        del self._tasks[task]
        if not task.cancelled():
            self._fail(task.exception())

    def _fail(self, error):
        if error is not None and self._failure is None:
            self._failure = error
            self.loop.stop()

    def run(self, seconds):
        self.later(seconds, self.loop.stop)
        self.loop.run_forever()
        if self._failure is not None:
            raise self._failure

    def close(self):
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            self.loop.stop()
            self.loop.run_forever()
        self.loop.close()

    def trace(self, name=None):
        """With a `name`, lines about other objects are left out."""
        lines = (f"{at:8.3f} {who:9} {' '.join(map(_describe, what))}" for at, who, what in self.lines)
        return "\n".join(line for line in lines if name is None or "<" not in line or f"<{name}>" in line)


class _Labelled:
    """The same timeline for a second deployment, whose lines bear a label."""

    def __init__(self, timeline, label):
        self._timeline = timeline
        self._label = label

    def __getattr__(self, name):
        return getattr(self._timeline, name)

    def note(self, who, *what):
        self._timeline.note(self._label, who, *what)

    def happened(self, kind, who, *what):
        self.note(who, kind.replace("_", " "), *what)


def _describe(thing):
    if isinstance(thing, Command):
        extras = [
            thing.source and f"from {thing.source}",
            thing.written and "as written",
            thing.aside and "aside",
            thing.trash_seconds and "to the trash",
            thing.witnesses and f"witnesses {','.join(witness.site for witness in thing.witnesses)}",
        ]
        return " ".join([thing.command, _label(thing), f"({thing.reason})", *filter(None, extras)])
    if isinstance(thing, Ack):
        return f"{thing.outcome} {_label(thing)} {thing.detail or ''}"
    return str(thing)


def _label(message):
    return f"<{message.object}> v{message.version.rpartition('-')[0]} #{message.seq % 10**9}"
