"""The rules that the tree of best effort must keep. It books nothing, so they are few."""

from collections.abc import Collection, Iterable

from netmodel.decision import Reason
from netmodel.network import Link
from netmodel.placement import Arc, link_between, spell_part
from ryu_apps.core.proposal import Tree
from ryu_apps.core.view import View


class Islands:
    """Union-find over switches. Importing networkx would slow every start."""

    def __init__(self, links: Iterable[Arc] = ()) -> None:
        self._members: dict[str, list[str]] = {}
        for link in links:
            self.join(link)

    def apart(self, link: Arc) -> bool:
        """Whether nothing joins the two ends yet."""
        one, other = (self._members.setdefault(end, [end]) for end in link)
        return one is not other

    def join(self, link: Arc) -> bool:
        """Join two ends. True if they were apart."""
        if not self.apart(link):
            return False
        small, large = sorted((self._members[end] for end in link), key=len)
        large += small
        self._members.update(dict.fromkeys(small, large))
        return True


def to_be_spared(view: View, link: Link) -> bool:
    """Whether a link or one of its switches is drained, and both ends can be told to close it."""
    parts = link.a, link.b, link_between(link.a, link.b)
    return not view.closed.isdisjoint(parts) and view.network.link_is_up(link)


def verify_tree(
    view: View, tree: Tree, branches: Collection[Arc], beyond_reach: Collection[Arc]
) -> Reason | None:
    """Why a tree may not take the place of the `branches` that are open now, if so."""
    network, islands = view.network, Islands(beyond_reach)
    links = {(link.a, link.b): link for link in network.links()}
    chosen = [arc for arc in links if arc in tree.ports]
    for arc in chosen:
        if arc not in branches and not network.link_is_up(links[arc]):
            return Reason("unreachable", f"{spell_part(link_between(*arc))} is not up")
        if not islands.join(arc):
            return Reason("conflict", f"{spell_part(link_between(*arc))} would close a loop")
    spared = [arc for arc in chosen if to_be_spared(view, links[arc])]
    without = Islands([*beyond_reach, *(arc for arc in chosen if arc not in spared)])
    for arc, link in links.items() if spared else ():
        if network.link_is_up(link) and not to_be_spared(view, link) and without.apart(arc):
            return Reason("unreachable", f"{spell_part(link_between(*spared[0]))} is drained")
    return None
