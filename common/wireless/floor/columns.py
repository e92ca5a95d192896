"""List the headings and units that people give the columns of a layout, wall or link file."""

from itertools import product

from common.tables.column import Column


def _joined(*choices: str) -> str:
    """Join one word from each choice in every possible way. The word _ stands for no word."""
    spelt = ("".join(parts).replace("_", "") for parts in product(*map(str.split, choices)))
    return " ".join(filter(None, spelt))


def _sizes(**size: tuple[float, str]) -> dict[str, float]:
    return {unit: value for key, (value, more) in size.items() for unit in (key, *more.split())}


LENGTHS_M = _sizes(
    m=(1, _joined("meter metre", "_ s")),
    mm=(1e-3, _joined("millimeter millimetre", "_ s")),
    cm=(1e-2, _joined("centimeter centimetre", "_ s")),
    dm=(0.1, ""),
    km=(1e3, _joined("kilometer kilometre", "_ s")),
    ft=(0.3048, "foot feet"),
    inch=(0.0254, "in inches"),
    yd=(0.9144, "yard yards"),
)
_DEGREES = _sizes(deg=(1, "degree degrees dd"))
_THINGS = "node machine device sensor mote station asset anchor tag ap beacon point equipment"


def _axis(letter: str, *more: str) -> Column:
    place = "pos position coord coordinate loc location"
    aliases = " ".join([letter, _joined(letter, place), _joined(place, letter), *more])
    return Column(f"{letter}_m", aliases, LENGTHS_M)


def _end(name: str, aliases: str) -> Column:
    return Column(name, _joined(aliases, "_ name id node nodeid mac addr address device"))


NAMES = (
    Column("name", f"{_joined(_THINGS, 'name _')} label hostname"),
    Column("id", _joined(f"_ {_THINGS}", "id no nr number") + " uid index"),
    Column("mac", "macaddress macaddr eui64 bssid address addr"),
)
X, Y = _axis("x", "easting east"), _axis("y", "northing north")
Z = _axis("z", "antennaheight height altitude alt elevation")
LATITUDE = Column(
    "latitude",
    _joined("_ gps", "latitude lat"),
    _DEGREES | {"n": 1, "s": -1, "degn": 1, "degs": -1},
)
LONGITUDE = Column(
    "longitude",
    _joined("_ gps", "longitude lon long lng"),
    _DEGREES | {"e": 1, "w": -1, "dege": 1, "degw": -1},
)
STOREY = Column("storey", _joined("storey story floor level", "_ no nr number id") + " etage")
WALL_ENDS = [
    Column(
        f"{axis}{end}_m", f"{axis}{end} {_joined(words, axis)} {_joined(axis, words)}", LENGTHS_M
    )
    for end, words in ((1, "start from"), (2, "end to"))
    for axis in "xy"
]
MATERIAL = Column("material", "material type walltype")
WALL_LOSS = Column("loss_db", "loss attenuation", {"db": 1})
UNIT = Column("unit", "units")
CPU = Column("cpu")
# A bare "battery" is as likely to hold a type or a percentage.
BATTERY_J = Column("battery_j", units={"j": 1, "kj": 1e3, "wh": 3600}, is_coarse=True)
BATTERY_WH = Column("battery_wh", units={"wh": 1, "kwh": 1e3}, is_coarse=True)

SENDER = _end("from", "from src source tx sender transmitter nodea node1")
RECEIVER = _end("to", "to dst dest destination target rx receiver nodeb node2")
_MEAN = "_ mean avg average median"
GAIN = Column("gain_db", _joined(_MEAN, "gain pathgain channelgain linkgain", _MEAN), {"db": 1})
# A bare "loss" is as likely to count packets.
LOSS = Column("path_loss_db", _joined(_MEAN, "pathloss pl attenuation lossdb", _MEAN), {"db": 1})
RSSI = Column(
    "rssi_dbm",
    _joined(_MEAN, "rssi rss rxpower receivedpower signalstrength signal", _MEAN),
    {"dbm": 1, "db": 1},
)
LEVELS = (GAIN, LOSS, RSSI)
_BITS_A_SECOND = "bps bs " + _joined("bit bits", "s sec persec persecond")
RATE = Column(
    "rate_mbps",
    _joined(_MEAN, "rate goodput throughput bitrate datarate bandwidth", _MEAN)
    + " received sumreceived endsumreceived",  # as in iperf3's JSON
    _sizes(
        mbps=(1, _joined("m mega", _BITS_A_SECOND) + " mbit"),
        kbps=(1e-3, _joined("k kilo", _BITS_A_SECOND) + " kbit"),
        gbps=(1e3, _joined("g giga", _BITS_A_SECOND) + " gbit"),
        bps=(1e-6, _BITS_A_SECOND),
    ),
    is_named_by_unit=True,
)
TX_POWER = Column("tx_power_dbm", "txpower transmitpower", {"dbm": 1})
PDR = Column("pdr", "pdr prr deliveryratio packetdeliveryratio", {"percent": 0.01})
TX_COUNT = Column("tx_count")
ROUND = Column("round")
_CLOCK_UNITS = dict.fromkeys(("s", "sec", "seconds", "ms", "us", "ns", "utc"), 1)
TIME = Column("time", "time timestamp datetime ts t epoch unixtime", _CLOCK_UNITS)
DATE = Column("date", "day")
OCCASIONS = (
    TIME,
    DATE,
    Column("channel", "channel channels ch frequency freq", dict.fromkeys(("hz", "mhz", "ghz"), 1)),
    Column("sample", _joined("sample seq sequence packet transaction trial", "_ id no number")),
)
"""These columns tell repeated measurements of one link apart."""

OF_A_LAYOUT = {"name": NAMES, "x": (X,), "y": (Y,), "z": (Z,), "storey": (STOREY,)}
OF_LINKS = {
    "from": (SENDER,),
    "to": (RECEIVER,),
    "rssi": (RSSI, GAIN, LOSS),
    "gain": (GAIN, LOSS, RSSI),
    "loss": (LOSS, GAIN, RSSI),
    "rate": (RATE, *LEVELS),
    "pdr": (PDR,),
    "x": (X,),
    "y": (Y,),
}
"""This maps each key of `channel.columns` to its column, and then to those that it displaces.

`OF_A_LAYOUT` is the same for `network.columns`.
"""
