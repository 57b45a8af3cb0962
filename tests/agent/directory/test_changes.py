"""Which of two changes stands, and that sites agree whatever the order in which they hear of them."""

import random

from msgspec.structs import replace

from controller.agent.directory.changes import NameChange, merge
from controller.agent.namespace import Details


def write(time, checksum, **fields):
    return NameChange(name="x", site="a", written_at=time, checksum=checksum, **fields)


def delete(time, **fields):
    return NameChange(name="x", site="a", written_at=time, deleted=True, **fields)


def test_the_later_change_wins():
    assert merge(write(2, "new"), write(1, "old", seq=9)).checksum == "new"
    assert merge(write(1, "old", pending=True), delete(2)).deleted
    assert not merge(delete(1, seq=9), write(2, "new", pending=True)).deleted


def test_the_controllers_later_word_wins_and_takes_the_losers_place():
    recovered = merge(write(2, "lost", seq=5), write(1, "kept", seq=6))
    assert (recovered.checksum, recovered.order) == ("kept", 2)
    assert recovered.outdates(2, "lost")
    assert not recovered.outdates(1, "kept")
    assert merge(recovered, write(2, "lost", seq=5)) == recovered


def test_an_import_of_older_bytes_does_not_displace_a_clients_write():
    written = write(5, "written", pending=True)
    assert merge(written, write(9, "found", seq=1, details=Details(modified_at=1))).checksum == "written"
    assert merge(written, write(9, "found", seq=1, details=Details(modified_at=7))).checksum == "found"


def test_the_originals_details_win():
    bare = write(1, "sum", seq=3)
    of_copy = replace(bare, details=Details(etag="zz"))
    original = replace(bare, details=Details(etag="aa-2"), original=True, seq=0)
    assert bare.version().etag == "sum-1"
    assert merge(bare, of_copy).version().etag == "zz"
    assert merge(of_copy, original) == replace(original, seq=3)


def random_change(dice):
    time = dice.randint(1, 4)
    seq = dice.choice([0, 0, 1, 2, 3, 4])
    if dice.random() < 0.3:
        return delete(time, seq=seq)
    details = dice.choice([None, Details(etag="e"), Details(etag="f", modified_at=0.5)])
    pending = not seq and dice.random() < 0.7
    return write(time, dice.choice("pq"), seq=seq, details=details, pending=pending)


def test_sites_come_to_agree():
    for seed in range(1000):
        dice = random.Random(seed)
        sites = [random_change(dice) for _ in range(4)]
        for _ in range(50):
            pairs = [(i, j) for i in range(4) for j in range(4) if merge(sites[i], sites[j]) != sites[i]]
            if not pairs:
                break
            i, j = dice.choice(pairs)
            merged = merge(sites[i], sites[j])
            assert merged == merge(sites[j], sites[i]), seed
            assert merged.order >= max(sites[i].order, sites[j].order), seed
            sites[i] = merged
        assert all(site == sites[0] for site in sites), seed
