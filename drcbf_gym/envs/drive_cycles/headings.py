"""What a column's heading says: the quantity and its unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

METRES_PER_SECOND = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "ft/s": 0.3048}
SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}


def _any_of(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{alternatives})\b")


# These match the output of `words`, in which "km/h" is "km h".
_PER_SECOND = r"(?: per| p)? ?(?:s|secs?|seconds?)"
_PER_HOUR = r"(?: per| p)? ?(?:h|hrs?|hours?)"
_SPEED_UNITS = {
    "m/s": _any_of(rf"mps|(?:m|met(?:er|re)s?){_PER_SECOND}"),
    "km/h": _any_of(rf"km?ph|km u|(?:km|kilomet(?:er|re)s?){_PER_HOUR}"),
    "mph": _any_of(rf"mph|(?:mi|miles?){_PER_HOUR}"),
    "ft/s": _any_of(rf"fps|(?:ft|feet){_PER_SECOND}"),
}
_TIME_UNITS = {
    "s": _any_of("s|se[ck]s?|seconds?|secondes|sekunden?|segundos"),
    "ms": _any_of("ms|msecs?|millis|milli ?sec(?:ond)?s?"),
    "µs": _any_of("[uμ]s|usecs?|micros|micro ?sec(?:ond)?s?"),
    "ns": _any_of("ns|nsecs?|nanos|nano ?sec(?:ond)?s?"),
    "min": _any_of("mins?|minutes?|minuten|minutos"),
    "h": _any_of("h|hrs?|hours?|std|stunden|heures|horas"),
}
_OTHER_UNITS = _any_of(
    rf"rpm|rps|(?:rad|deg|rev|cm|mm|km|1){_PER_SECOND}|(?:m|u|1) min|m h|knots?|kts?|kn"
    r"|(?:m ?|mp|ft ?)(?:s|sec)2|(?:m s|mps|mph|kph|km ?h)(?: per)? (?:s|sec)|percent"
    r"|days?|weeks?|ticks?|frames?|samples?|[cd]s"
)
_TIME = _any_of("t|time|elapsed|zeit|temps|tiempo|tempo|tijd|tid|czas|时间|時間")
_SPEED = _any_of(
    "v|speed|spd|vel|velocity|geschwindigkeit|vitesse|velocidade?|velocita|snelheid|速度|车速|車速"
)
_OTHER_QUANTITY = _any_of(
    r"acc|accel\w*|decel\w*|beschleunigung|jerk|engine|motor|shaft|fan|wind|limit|error|grade"
    r"|gradient|slope|gear|elevation|altitude|distance|dist|road type|phase|step|delta|dt|zone"
    r"|index|unnamed|voltage|current a|temp|temperature|lat|latitude|lon|longitude|power|torque"
)
_FACTOR = re.compile(
    r"[(\[]\s*(?:0[.,]0*1|1/10+|10+)\s*[a-z]|(?<![a-z])[x×*] ?10+\b", re.IGNORECASE
)
_FILLER = _any_of("cyc|cycle|test|target|vehicle|veh|car|lead|total|date|stamp|in|of|the|1")


@dataclass(frozen=True)
class Meaning:
    """The reading of one heading."""

    names_time: bool
    names_speed: bool
    time_units: tuple[str, ...]
    speed_units: tuple[str, ...]
    other_unit: bool  # such as rpm, m/s² or 0.1 km/h
    other_quantity: bool  # such as the wind's speed or the time step
    plain: bool  # it says nothing beyond time or speed, and a unit

    @property
    def is_speed(self) -> bool:
        speed = self.names_speed or (bool(self.speed_units) and not self.is_time)
        return speed and not (self.other_quantity or self.other_unit)

    @property
    def is_time(self) -> bool:
        time = self.names_time or (bool(self.time_units) and self.plain)
        speed = self.names_speed or (bool(self.speed_units) and "ms" not in self.time_units)
        return time and not (speed or self.other_quantity)

    @property
    def is_unit(self) -> bool:
        unit = bool(self.time_units or self.speed_units) and self.plain
        return unit and not (self.names_time or self.names_speed)


def words(heading: str) -> str:
    """Lower-case words without accents or punctuation: "cycSpeed_km/h" is "cyc speed km h"."""
    text = unicodedata.normalize("NFKD", heading)
    text = "".join(c for c in text if not unicodedata.combining(c))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold()
    text = re.sub(r"(cycle|cyc|speed|time|velocity)", r" \1 ", text).replace("%", " percent ")
    text = re.sub(r"(s|sec)(\^|\*\*)?[-−]?2", r"\g<1>2", text)
    return " ".join(re.findall(r"[^\W_]+", text))


@lru_cache(maxsize=1024)
def meaning(heading: str) -> Meaning:
    text = words(heading).replace("time step time", "time")  # the time of a step, not its length
    rest, other_units = _OTHER_UNITS.subn("", text)
    speed_units = tuple(unit for unit, form in _SPEED_UNITS.items() if form.search(rest))
    for form in _SPEED_UNITS.values():
        # "ms" stays: it is m/s for a speed, and milliseconds for a time.
        rest = form.sub(lambda match: "ms" if match[0] == "ms" else "", rest)
    time_units = tuple(unit for unit, form in _TIME_UNITS.items() if form.search(rest))
    for form in (*_TIME_UNITS.values(), _TIME, _SPEED, _FILLER):
        rest = form.sub("", rest)
    return Meaning(
        names_time=bool(_TIME.search(text)),
        names_speed=bool(_SPEED.search(text)),
        time_units=time_units,
        speed_units=speed_units,
        other_unit=bool(other_units or _FACTOR.search(heading)),
        other_quantity=bool(_OTHER_QUANTITY.search(text)),
        plain=not rest.strip() and not other_units,
    )


def split_headings(text: str, count: int) -> list[str] | None:
    """Cut "Test Time, secs Target Speed, mph" into `count` headings, if there is a clear way."""
    if len(far_apart := re.split(r"\s{2,}|\t", text)) == count:
        return far_apart
    tokens = re.findall(r"\([^()]*\)|\[[^][]*]|\S+", text)
    if len(tokens) == count:
        return tokens
    units = [t[0] in "([" or meaning(t).is_unit or t == "rpm" for t in tokens]
    after_units = [i + 1 for i, unit in enumerate(units[:-1]) if unit and not units[i + 1]]
    before_names = [i for i, unit in enumerate(units) if i and not unit]
    for cuts in (after_units, before_names):
        if len(cuts) == count - 1:
            return [" ".join(tokens[i:j]) for i, j in zip([0, *cuts], [*cuts, None], strict=True)]
    return None
