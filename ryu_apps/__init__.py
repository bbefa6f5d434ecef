"""The controller: topology, installer, admission service and REST, as Ryu applications."""
