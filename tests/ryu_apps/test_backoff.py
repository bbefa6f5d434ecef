from ryu_apps.recovery.backoff import Backoff


def test_waits_double_up_to_a_limit_and_are_forgiven():
    now = 0.0
    backoff = Backoff(lambda: now)

    def wait_after_an_attempt():
        nonlocal now
        start = now
        backoff.note("nat")
        assert backoff.allows("ids")
        while not backoff.allows("nat") and now < start + 100:
            now += 0.25
        return now - start

    assert backoff.allows("nat")
    assert [wait_after_an_attempt() for _ in range(9)] == [0.25, 0.5, 1, 2, 4, 8, 16, 30, 30]
    now += 30
    assert wait_after_an_attempt() == 0.25
