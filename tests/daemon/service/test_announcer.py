from contextlib import closing

from pydantic import TypeAdapter

from wattahead.service.announcer import Announcer
from wattahead.store.keeper import StateKeeper
from wattmodels.results import Event


def test_only_the_newest_events_wait_for_the_broker_and_the_rest_are_counted(tmp_path):
    events = [Event(minute, "washer", "started", "It started.") for minute in range(203)]
    with closing(StateKeeper(tmp_path)) as keeper:
        Announcer(keeper).add(events)
        assert keeper.note("unsent_events", TypeAdapter(list[Event]), []) == events[3:]
        assert keeper.dropped == {"unsent_events": 3}
