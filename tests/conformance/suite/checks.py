"""What must hold of timers and leases in every test, whatever the faults."""

from collections import Counter


def repeated(items):
    return [item for item, count in Counter(items).items() if count > 1]


def check_timers(state):
    """No timer has fired early or twice. The tests never use a timer's name again once it has fired."""
    fired = state["fired"]
    assert [name for name, deadline, now in fired if now < deadline] == [], "these timers fired early"
    assert repeated(name for name, _, _ in fired) == [], "these timers fired twice"
    assert fired == sorted(fired, key=lambda timer: timer[2]), "the time of the ticks went back"


def tenures(apps, name):
    """Every grant of the lease to these apps, in the order in which the suite has seen them."""
    found = [tenure for app in apps for tenure in app.tenures if tenure.name == name]
    return sorted(found, key=lambda tenure: tenure.granted_before)


def stale_acts(tenure, rivals):
    """How often a task has certainly acted after one with a higher token had begun."""
    later = [rival.granted_before for rival in rivals if rival.token > tenure.token]
    return sum(moment > min(later) for moment in tenure.acted_after) if later else 0


def check_lease(apps, name):
    """The tokens grow, and no holders overlap. Either fault makes a task act after a higher token's grant."""
    grants = tenures(apps, name)
    assert repeated(tenure.token for tenure in grants) == [], "these tokens were granted twice"
    for tenure in grants:
        # A task that is frozen between its check and its line writes that line when it wakes.
        excused = 1 if tenure.app.was_frozen else 0
        stale = stale_acts(tenure, grants)
        assert stale <= excused, f"{tenure} acted {stale} times after a higher token's grant, of {grants}"
