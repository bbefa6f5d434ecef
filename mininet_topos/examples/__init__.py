"""The example networks, by name."""

from pathlib import Path

EXAMPLES: dict[str, Path] = {
    name: Path(__file__).with_name(f"{name}.yaml") for name in ("mesh", "geant", "fattree")
}
