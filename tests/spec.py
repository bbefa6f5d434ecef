"""Reading what a controller publishes about itself."""

import re

import jsonschema_rs
from prometheus_client.parser import text_string_to_metric_families

from sluice.client import Client


def validate(spec, schema, value):
    """Fail unless a value fits a schema of the document, with no field that it leaves out."""
    closed = {
        name: {"additionalProperties": False, **definition}
        for name, definition in spec["components"]["schemas"].items()
    }
    jsonschema_rs.Draft202012Validator({**schema, "components": {"schemas": closed}}).validate(
        value
    )


class Checked(Client):
    """A client that holds each reply against the document, and notes the operations reached."""

    def __init__(self, url):
        super().__init__(url)
        self.spec = Client(url).openapi()
        self.reached = set()

    def send(self, method, path, body=None):
        status, answer = super().send(method, path, body)
        (operation,) = (
            methods[method.lower()]
            for template, methods in self.spec["paths"].items()
            if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), path.partition("?")[0])
        )
        self.reached.add(operation["operationId"])
        if content := operation["responses"][str(status)].get("content"):
            ((kind, media),) = content.items()
            assert isinstance(answer, bytes) == ("sqlite" in kind)
            if "sqlite" not in kind:
                validate(self.spec, media["schema"], answer)
        else:
            assert answer is None
        return status, answer


def sample(client, name, **labels):
    """The value of the one series that has this name and these labels."""
    (value,) = (
        found.value
        for family in text_string_to_metric_families(client.metrics())
        for found in family.samples
        if found.name == name and labels.items() <= found.labels.items()
    )
    return value
