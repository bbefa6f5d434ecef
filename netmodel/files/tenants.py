"""The tenants file, in YAML or JSON."""

from pathlib import Path

from netmodel.errors import SluiceError
from netmodel.files.document import read_document
from netmodel.files.text import reading
from netmodel.tenants import Tenant, Tenants
from netmodel.tokens import read_token


def read_tenants(path: Path) -> dict[str, Tenant]:
    """Each tenant in a file, by its token."""
    with reading(path):
        listed = read_document(path, Tenants).tenants
    tenants: dict[str, Tenant] = {}
    for i, tenant in enumerate(listed):
        field = f"{path}: tenants[{i}].token_file"
        token = read_token(path.parent / tenant.token_file, field, "")
        assert token
        if token in tenants:
            raise SluiceError(f"{field}: {tenant.name} has the same token as {tenants[token].name}")
        tenants[token] = tenant
    return tenants
