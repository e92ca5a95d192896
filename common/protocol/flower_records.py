"""Put our messages in Flower's records, and take them out."""

from flwr.app import Array, ArrayRecord, RecordDict

from common.errors import UpdateError

_KEY = "parts"


def to_content(parts: list[bytes]) -> RecordDict:
    # Few, flat arrays: the deployment runtime makes several HTTP calls for each one.
    arrays = {
        str(index): Array(dtype="uint8", shape=(len(part),), stype="bytes", data=part)
        for index, part in enumerate(parts)
    }
    return RecordDict({_KEY: ArrayRecord(arrays)})


def from_content(content: RecordDict) -> list[bytes]:
    try:
        record = content.array_records[_KEY]
        return [record[str(index)].data for index in range(len(record))]
    except KeyError:
        raise UpdateError("the message was not made by relayfl") from None
