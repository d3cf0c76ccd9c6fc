"""A class's numbers in words, the same wherever a person reads them. Scipion's plugin imports this: keep it light.

The entries are those of summary.json.
"""

from __future__ import annotations

from typing import Any

_CANCELLING = 0.6  # of the larger of all gains and all losses
BORROWING = (
    "The filtered maps borrow detail: what the classes share comes from all particles, and only a difference that "
    "stands out of the noise from the class's own. Resolutions and sharpened maps come from its own particles alone."
)


def resolution(entry: dict[str, Any]) -> float:
    """Return a class's masked resolution in Å, or else its unmasked one."""
    return entry["masked_resolution_angstrom"] or entry["resolution_angstrom"]


def population(entry: dict[str, Any]) -> str:
    """Return the like of "30.2% (29.1 to 31.3%)", or nothing if the class is not known to be a state."""
    low, high = entry["population_interval"]
    if high - low == 1:
        return ""
    digits = 1 if entry["population"] >= 0.01 else 2
    middle = f"{entry['population']:.{digits}%}"
    return middle if low == high else f"{middle} ({100 * low:.{digits}f} to {high:.{digits}%})"


def share(value: float) -> str:
    """Return a share in whole percent, or with a decimal if it is rare."""
    return f"{value:.{0 if value >= 0.03 else 1}%}"


def population_in(condition: dict[str, Any], number: int) -> str:
    """Return the `population` of the class with this `number` in one condition."""
    middle, interval = condition["populations"][number - 1], condition["intervals"][number - 1]
    return population({"population": middle, "population_interval": interval})


def condition_lines(summary: dict[str, Any]) -> list[str]:
    """Return whether the conditions differ, and then a line for each."""
    numbers = [entry["number"] for entry in summary["classes"] if entry["particles"]]
    lines = [summary["comparison"]["text"]] if summary["conditions"] else []
    for condition in summary["conditions"] if len(numbers) > 1 and summary["heterogeneous"] else []:
        shares = "; ".join(f"class {number} {population_in(condition, number)}" for number in numbers)
        lines.append(f"{condition['name']}, {condition['particles']:,} particles: {shares}")
    return lines


def symmetry(entry: dict[str, Any]) -> str:
    """Return the symmetry of a class, with its file if RELION's name for it would mean other axes."""
    name, file = entry["symmetry"] or "", entry["symmetry_file"]
    return f"{name} ({file})" if file else name


def symmetry_lines(summary: dict[str, Any]) -> list[str]:
    """Return what was found of the consensus map's symmetry."""
    entry, options = summary["symmetry"], summary["options"]
    if entry["nearly"]:
        causes = "the focus or " * bool(options["mask"] or options["sphere"]) + "the particles"
        return [
            f"The map is nearly {entry['nearly']}, but {causes} tell its copies apart, so {entry['group']} was used."
        ]
    return [f"The symmetry {entry['group']} was found in the consensus map."] * entry["found"]


def differences(entry: dict[str, Any]) -> str:
    """Return the `differences` of a class or a motion, or nothing if they were not sought."""
    changes = entry["differences"]
    if changes is None:
        return ""
    if not changes:
        return "no compact part that is gained, lost or moved stands out of the noise"
    gained, lost = (sum(one["mass_fraction"] for one in changes if one["kind"] == kind) for kind in ("gain", "loss"))
    nearly_cancel = min(gained, lost) > _CANCELLING * max(gained, lost)
    return "; ".join(map(_change, changes)) + ". These nearly cancel, as when a large part turns" * nearly_cancel


def largest_difference(entry: dict[str, Any]) -> str:
    """Return the heaviest of the `differences` of a class or a motion, and how many more there are."""
    changes = entry["differences"]
    if not changes:
        return "" if changes is None else "in no one place that stands out"
    largest = max(changes, key=lambda change: change["mass_fraction"])
    return _change(largest) + f"; {len(changes) - 1} more below" * (len(changes) > 1)


def mass(entry: dict[str, Any]) -> str:
    """Return that of a difference or a part."""
    words, kda = f"{entry['mass_fraction']:.1%} of the mass", entry["mass_kda"]
    return words if kda is None else f"{kda:,.{0 if kda >= 10 else 1}f} kDa ({words})"


def place(entry: dict[str, Any]) -> str:
    """Return x, y and z of an entry that has a place."""
    return "({:.0f}, {:.0f}, {:.0f}) Å".format(*entry["place_angstrom"])


def occupancy(entry: dict[str, Any]) -> str:
    """Return that of a part, as `population` does."""
    return population({"population": entry["occupancy"], "population_interval": entry["occupancy_interval"]})


def relations(part: dict[str, Any]) -> str:
    """Return the like of "needs part 1; excludes parts 2, 4", or nothing."""
    others = {verb: part[verb] for verb in ("needs", "excludes") if part[verb]}
    return "; ".join(
        f"{verb} part{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}" for verb, numbers in others.items()
    )


def part_line(part: dict[str, Any]) -> str:
    """Return what a part is, and how common."""
    line = f"Part {part['number']}: {mass(part)} at {place(part)}, in {occupancy(part) or 'some'} of the particles"
    return "; ".join(filter(None, [line, relations(part)]))


def _change(change: dict[str, Any]) -> str:
    if change["kind"] == "shift":
        return f"a domain of about {mass(change)} at {place(change)} shifts by {change['shift_angstrom']:.0f} Å"
    return f"{mass(change)} is {'gained' if change['kind'] == 'gain' else 'lost'} at {place(change)}"


def difference_lines(summary: dict[str, Any]) -> list[str]:
    """Return a sentence for each class that was compared with the first, and for each motion."""
    first = next((entry["number"] for entry in summary["classes"] if entry["map"]), 1)
    subjects = [(f"Class {entry['number']}, against class {first}", entry) for entry in summary["classes"]]
    subjects += [(f"Motion {one['number']}, over its range", one) for one in summary["motions"]]
    return [f"{subject}: {differences(entry)}." for subject, entry in subjects if differences(entry)]
