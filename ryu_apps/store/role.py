"""Whether a controller leads."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # their HTTP library may be imported only once the hub's sockets are in place
    from ryu_apps.store.election import Term
    from ryu_apps.store.standby import Standby


@dataclass
class Role:
    """With etcd, a controller is a `standby` until it has a `term`. Without, it always leads."""

    standby: "Standby | None" = None
    term: "Term | None" = None

    @property
    def deposed(self) -> bool:
        """Whether it has led, and has lost the lead."""
        return self.term is not None and self.term.over

    @property
    def doubt(self) -> str | None:
        """Why a controller that has led may no longer be leading."""
        return self.term.doubt if self.term else None

    @property
    def why_not_leading(self) -> str | None:
        """In words; None if it is sure to lead."""
        return self.standby.status if self.standby else self.doubt

    @property
    def leader(self) -> str | None:
        """The REST address of the controller that a standby waits for."""
        return self.standby.leader.address if self.standby and self.standby.leader else None

    def check(self) -> None:
        """Raise `Deposed` if another controller may have taken over."""
        if self.term:
            self.term.check()
