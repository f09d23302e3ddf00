"""Share each minute of the mains among the appliances that have no reading of their own."""

from collections.abc import Mapping, Sequence

import numpy as np

from wattmodels.localtime import DAY_MIN, Calendar
from wattmodels.nilm.features import HOLD_MIN, WINDOW_MIN, features_of, less_plugs, windows_of
from wattmodels.nilm.recogniser import LONGEST_TAIL_MIN, Profile, Recogniser, may_work, recognise
from wattmodels.nilm.signatures import Signature
from wattmodels.types import SHARED, Bools, Fitted, Floats, Ints

_TAIL_LOOKBACK_MIN = LONGEST_TAIL_MIN + 10  # a tail, and enough of the work before it
LOOKBACK_MIN = _TAIL_LOOKBACK_MIN + WINDOW_MIN - 1 + HOLD_MIN
_BLOCK_MIN = DAY_MIN  # bounds the memory
_TAUGHT_FIRST = 1 << 40  # more than any sureness


class Disaggregator:
    """Estimates appliances from the mains. A minute depends on itself and the `LOOKBACK_MIN` before it, only.

    1. The plugs that have a reading in this minute are taken off the mains, over the whole window. (Taking off
       whatever was measured in each minute would make a false step where a plug went silent.)
    2. Each recogniser says whether its appliance works, and at what power.
    3. The claims are met from what the plugs leave of the mains: taught before discovered, the surest first.
    4. What remains goes to the tails of appliances that worked a short while ago, and to standby.
    """

    def __init__(self, fitted: Fitted) -> None:
        known = {name: arrays for name, arrays in fitted.items() if name != SHARED}
        self._recognisers = {name: Recogniser.from_arrays(arrays) for name, arrays in known.items()}
        self._signatures = {name: Signature(*arrays["signature"].tolist()) for name, arrays in known.items()}
        self.taught = tuple(sorted(name for name in known if "lesson" in known[name]))
        self.discovered = tuple(sorted(known.keys() - self.taught, key=lambda name: (len(name), name)))

    def describe(self, name: str) -> str:
        """Such as "about 2,700 W for 3 min, 5 times a day"."""
        return self._signatures[name].describe()

    def estimate(
        self, mains_w: Floats, plugs_w: Mapping[str, Floats], start_min: int, calendar: Calendar, count: int
    ) -> dict[str, Floats]:
        """Watts in the last `count` minutes: NaN where the appliance's plug has a reading or the mains has none.

        A name with no minute to estimate is left out.
        """
        first = len(mains_w) - count
        names = [
            name
            for name in self.taught + self.discovered
            if name not in plugs_w or not np.isfinite(plugs_w[name][first:]).all()
        ]
        if not names or not np.isfinite(mains_w[first:]).any():
            return {}
        watts = np.empty((len(names), count), np.float32)
        for begin in range(first, len(mains_w), _BLOCK_MIN):
            seen = slice(max(begin - LOOKBACK_MIN, 0), min(begin + _BLOCK_MIN, len(mains_w)))
            plugs = {name: plugs_w[name][seen] for name in sorted(plugs_w)}
            block = self._block(mains_w[seen], plugs, start_min + seen.start, calendar, seen.stop - begin, names)
            watts[:, begin - first : seen.stop - first] = block
        return {name: row for name, row in zip(names, watts, strict=True) if not np.isnan(row).all()}

    def _block(
        self,
        mains_w: Floats,
        plugs_w: Mapping[str, Floats],
        start_min: int,
        calendar: Calendar,
        count: int,
        names: Sequence[str],
    ) -> Floats:
        # A tail depends on who won the minutes before, so every rival takes part, even one whose plug is back.
        tailed = [name for name in self.taught if self._recognisers[name].profile.tail_min]
        span = min(count + _TAIL_LOOKBACK_MIN, len(mains_w)) if set(names) & set(tailed) else count
        everyone = [*tailed, *(name for name in names if name not in tailed)]
        recognisers = [self._recognisers[name] for name in everyone]
        own_w = np.array([plugs_w[name][-span:] if name in plugs_w else np.full(span, np.nan) for name in everyone])
        wanted = ~np.isfinite(own_w) & np.isfinite(mains_w[-span:])
        wanted[len(tailed) :, :-count] = False

        claims_w, sureness = _claims(recognisers, mains_w, plugs_w, start_min, calendar, wanted)
        sureness[[name in self.taught for name in everyone]] += _TAUGHT_FIRST
        room_w = _room_w(mains_w[-span:], [plug_w[-span:] for plug_w in plugs_w.values()])
        watts = _share(claims_w[:, -count:], sureness[:, -count:], room_w[-count:])
        won_w = _share(claims_w[: len(tailed)], sureness[: len(tailed)], room_w)

        left_w = room_w[-count:] - watts.sum(axis=0)
        for row in sorted(range(len(everyone)), key=everyone.__getitem__):
            profile = recognisers[row].profile
            idle_w = np.full(count, profile.standby_w)
            if row < len(tailed):
                worked = (won_w[row] > 0) | (own_w[row] > profile.working_w)
                idle_w[_in_tail(profile, worked)[-count:]] = profile.tail_w
            given_w = np.minimum(idle_w, left_w) * (wanted[row, -count:] & (watts[row] == 0))
            watts[row] += given_w
            left_w -= given_w
        return np.where(wanted[:, -count:], watts, np.nan)[[everyone.index(name) for name in names]]


def _claims(
    recognisers: Sequence[Recogniser],
    mains_w: Floats,
    plugs_w: Mapping[str, Floats],
    start_min: int,
    calendar: Calendar,
    wanted: Bools,
) -> tuple[Ints, Ints]:
    """`recognise` the wanted minutes, which end with the mains, a group with the same live plugs at a time."""
    claims_w, sureness = np.zeros(wanted.shape, np.int64), np.zeros(wanted.shape, np.int64)
    first = len(mains_w) - wanted.shape[1]
    live = np.array([np.isfinite(plug_w[first:]) for plug_w in plugs_w.values()], bool).reshape(-1, wanted.shape[1])
    to_do = wanted.any(axis=0)
    while to_do.any():
        pattern = live[:, to_do.argmax()]
        group = np.flatnonzero(to_do & (live == pattern[:, None]).all(axis=0))
        to_do[group] = False
        rest_w = less_plugs(mains_w, [plug_w for plug_w, has in zip(plugs_w.values(), pattern, strict=True) if has])
        windows = windows_of(rest_w)[first + group]
        now_w, floor_w = windows[:, 0], windows.min(axis=1)
        asked = wanted[:, group] & np.array([may_work(each.profile, now_w, floor_w) for each in recognisers])
        busy = asked.any(axis=0)
        if busy.any():
            group = group[busy]
            features = features_of(windows[busy], calendar.minute_of_day(start_min + first + group))
            claims_w[:, group], sureness[:, group] = recognise(recognisers, features, asked[:, busy])
    return claims_w, sureness


def _room_w(mains_w: Floats, plugs_w: Sequence[Floats]) -> Ints:
    """The whole watts of the mains that no plug measured."""
    room_w = mains_w.astype(np.float64)
    for plug_w in plugs_w:
        room_w -= np.where(np.isfinite(plug_w) & (plug_w > 0), plug_w, 0)
    return np.where((room_w > 0) & (room_w < 2**31), room_w, 0).astype(np.int64)


def _share(claims_w: Ints, priority: Ints, room_w: Ints) -> Ints:
    """Meet the claims in turn. One that does not half fit was for a step that another has taken, and gets nothing."""
    given_w, minutes = np.zeros_like(claims_w), np.arange(len(room_w))
    rivals = (claims_w > 0).sum(axis=0).max()
    for rows in np.argsort(np.where(claims_w > 0, -priority, 0), axis=0, kind="stable")[:rivals]:
        claim_w = claims_w[rows, minutes]
        met_w = np.where(2 * room_w >= claim_w, np.minimum(claim_w, room_w), 0)
        given_w[rows, minutes] = met_w
        room_w = room_w - met_w
    return given_w


def _in_tail(profile: Profile, worked: Bools) -> Bools:
    """The minutes soon after a spell of work. A stray minute or two starts no tail."""
    spell_ends = np.convolve(worked, np.ones(profile.spell_min, int))[: len(worked)] == profile.spell_min
    return np.convolve(spell_ends, np.ones(profile.tail_min + 1, int))[: len(worked)] > 0
