"""The settings that `sluice simulate --compare` runs side by side."""

from algorithms.settings import Settings, parameter_value
from netmodel.errors import SluiceError


def variants_of(settings: Settings, compare: list[str], in_use: set[str]) -> dict[str, Settings]:
    """The settings of each run by its column's title, the chosen ones first."""
    # A column is named for the policies that decide in it.
    named = sorted(in_use - {"joint_policy"})
    if "joint_policy" in in_use and settings.is_own("joint_policy"):
        named.append("joint_policy")
    variants = {" + ".join(map(settings.name_of, named)): settings}
    items = (item.strip() for item in ",".join(compare).split(","))
    for item in filter(None, items):
        try:
            variants.setdefault(item, _varied(settings, item, in_use))
        except SluiceError as error:
            raise SluiceError(f"--compare: {error}") from None
    return variants


def _varied(settings: Settings, item: str, in_use: set[str]) -> Settings:
    from algorithms.own.finding import own_policies, setting_for
    from algorithms.user_code import parameters_of

    flag, _, value = item.rpartition("=")
    field = flag.lstrip("-").replace("-", "_") or setting_for(value, in_use)
    if field == "objective":
        raise SluiceError("runs with different objectives cannot be compared")
    parameters = {p.name for own in own_policies(settings).values() for p in parameters_of(own)}
    change: dict[str, object] = {field: value}
    if field not in Settings.model_fields and field in {*parameters, *settings.params}:
        change = {"params": settings.params | {field: parameter_value(value)}}
    variant = Settings.parse(settings.model_dump(exclude_unset=True) | change, strict=False)
    own_policies(variant)
    return variant
