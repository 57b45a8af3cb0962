"""The working set's short cut changes nothing that is stored."""

from controller.core.state import encode
from controller.core.working_set import WorkingSet
from tests.simulator.seeds import run_seed


def test_a_partly_encoded_record_is_stored_as_a_whole_one_would_be(monkeypatch):
    save = WorkingSet.save
    alike = []

    def compared(self, cached, timers, changes, changed):
        save(self, cached, timers, changes, changed)
        if not changed:
            alike.append(changes.objects[-1][2] == encode(cached.record))
            alike.append(encode(self._partly_encoded(cached.name, cached.record)) == encode(cached.record))
        self._partly_encoded(cached.name, cached.record)  # so that any later change which is not told shows

    monkeypatch.setattr(WorkingSet, "save", compared)
    assert [run_seed(seed).error for seed in range(10)] == [None] * 10
    assert len(alike) > 100
    assert all(alike)
