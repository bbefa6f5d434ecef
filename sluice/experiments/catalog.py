"""The chapters, and the names that select their figures."""

from dataclasses import replace

from netmodel.errors import SluiceError, unknown
from sluice.experiments import chapter2, chapter3, chapter4, chapter5
from sluice.experiments.figure import Chapter, Plan

CHAPTERS: dict[str, Chapter] = {
    "chapter2": chapter2.plan,
    "chapter3": chapter3.plan,
    "chapter4": chapter4.plan,
    "chapter5": chapter5.plan,
}


def titles() -> dict[str, str]:
    """Every name that `select` takes, with what it stands for."""
    names: dict[str, str] = {}
    for name, chapter in CHAPTERS.items():
        figures = chapter(False).figures
        names |= {figure.name: figure.title for figure in figures}
        names[name] = f"{figures[0].name} to {figures[-1].name}"
    return names | {"all": "Every figure"}


def select(name: str, full: bool) -> list[Plan]:
    """The figures that a name stands for, by chapter. `2.2` is short for `fig2.2`."""
    wanted = name.casefold()
    plans = []
    for key, chapter in CHAPTERS.items():
        plan = chapter(full)
        figures = [f for f in plan.figures if {wanted, f"fig{wanted}"} & {"all", key, f.name}]
        if figures:
            plans.append(replace(plan, figures=figures))
    if not plans:
        problem = unknown("experiment", name, list(titles()))
        raise SluiceError(f"{problem}; `sluice experiment` lists them")
    return plans
