"""Turns a story of the history into its stored value, and back."""

from pydantic import TypeAdapter
from pydantic_core import to_json

from ryu_apps.core.channel import Counters
from ryu_apps.core.history import Event, Story
from ryu_apps.store import schema

_STORY = TypeAdapter(schema.StoredStory)


def encode_story(story: Story) -> bytes:
    """The value to store."""
    stored: schema.StoredStory = {
        "name": story.name,
        "tenant": story.tenant,
        "events": [event[:5] for event in story.events],
        "carried_bytes": story.carried_bytes,
        "dropped_bytes": story.dropped_bytes,
        "payload_bytes": story.payload_bytes,
        "meters": [(*meter, *counters) for meter, counters in story.meters.items()],
    }
    return to_json(stored)


def decode_story(key: str, value: bytes) -> Story:
    """The story under a key."""
    stored, subject = schema.parse(_STORY, key, value), key.removeprefix(schema.STORY)
    return Story(
        stored["name"],
        stored["tenant"],
        [Event(*event, subject) for event in stored["events"]],
        stored["carried_bytes"],
        stored["dropped_bytes"],
        stored.get("payload_bytes", 0),
        {meter[:2]: Counters(*meter[2:]) for meter in stored["meters"]},
    )
